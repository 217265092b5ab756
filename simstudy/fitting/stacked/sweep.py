"""Reverse differentiation of a result with respect to the number of times that each row counts.

That derivative is the row's influence, and the sum of its squares is the sandwich of the stacked
estimating equations. An *adjoint* is the result's derivative with respect to some value.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.sample import Sample
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats, Integers, for_kernels
from simstudy.numerics.jit import row_of, summing_kernel

Adjoints = Callable[[Any], Floats]
"""From the name of a fit's input, its adjoint. That of `WEIGHTS` times them is the influence."""
WEIGHTS, OFFSET = "(weights)", "(offset)"


def not_smooth(what: str) -> InputError:
    return InputError(f"se: stacked cannot allow for {what}; use bootstrap")


@dataclass(frozen=True, eq=False)
class Traced:
    """A value, and what hands its adjoint on to those from which it is made.

    Data have no ``send``. The coefficients of a fit have no ``value``, and their adjoint is
    (replicate, term). ``order`` is higher than that of all on which it depends.
    """

    value: Value
    send: "Callable[[Sweep, Floats], None] | None" = None
    order: int = field(default_factory=count().__next__)


class Sweep:
    """One pass from a result back to the rows. ``clusters`` are the rows' codes, if any."""

    def __init__(self, sample: Sample, clusters: Integers | None) -> None:
        self.sample, self.clusters = sample, clusters
        self.influence = np.zeros((sample.count, sample.length))
        self.adjoints: dict[Traced, Floats] = {}

    def add(self, traced: Traced, adjoint: Floats) -> None:
        """An adjoint has the value's shape, or broadcasts to it. It is zero in the padding."""
        if traced.send:
            held = self.adjoints.get(traced)
            self.adjoints[traced] = adjoint if held is None else held + adjoint

    def add_by_row(self, traced: Traced, adjoint: Floats) -> None:
        """For a value that is used in each row, though it may be one number."""
        if traced.send:
            self.add(traced, adjoint if traced.value.has_rows else self.total(adjoint))

    def run(self, after: int = -1) -> "Sweep":
        """Hand on the adjoints of all that have a higher order than ``after``."""
        while self.adjoints and (last := max(self.adjoints, key=lambda x: x.order)).order > after:
            assert last.send is not None
            last.send(self, self.adjoints.pop(last))
        return self

    def total(self, adjoint: Floats, factor: Any = 1.0) -> Floats:
        """The sum over the rows of `times`, as (…, replicate, 1)."""
        if adjoint.ndim > 2:
            return np.stack([self.total(each, factor) for each in adjoint])
        sample, out = self.sample, np.empty((self.sample.count, 1))
        left, right = (by_row(each, sample.length) for each in (adjoint, factor))
        _totals(
            left,
            right,
            np.full(len(out), sample.length) if sample.sizes is None else sample.sizes,
            out,
        )
        return out


def by_row(values: Any, length: int) -> Floats:
    """As kernels take it: (replicate, row), or one row for all."""
    values = np.atleast_2d(values)
    return for_kernels(values if values.shape[1] == length else values.repeat(length, axis=1))


def times(adjoint: Floats, slope: Any) -> Floats:
    """Zero where the adjoint is, since a row or a branch that is not used may have no slope."""
    if isinstance(slope, float) and slope == 1:
        return adjoint
    product = adjoint * slope
    return product if np.isfinite(product.sum()) else np.where(adjoint == 0, 0.0, product)


@summing_kernel
def _totals(lefts: Floats, rights: Floats, sizes: Integers, out: Floats) -> None:
    for r in range(len(out)):
        left, right, total = row_of(lefts, r), row_of(rights, r), 0.0
        for i in range(sizes[r]):
            product = left[i] * right[i]
            total += product if left[i] != 0 else 0.0
        out[r, 0] = total
