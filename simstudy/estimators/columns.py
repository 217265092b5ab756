"""A design's columns and row data in the layouts that kernels take, and why they may be unusable.

Row data are (replicate, subject), or one row that all replicates share. A kernel reads either
with `row_of`.
"""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.design import INTERCEPT, Design
from simstudy.estimators.estimates import any_of
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.jit import kernel
from simstudy.numerics.linear_algebra import invert_lower
from simstudy.numerics.projection import orthonormalise

Failures = dict[str, Booleans]


class Regressors(NamedTuple):
    """An orthonormal basis B of the regressors, in which neither units nor location cost digits.

    ``basis`` is (replicate, column, subject). ``to_terms`` turns coefficients of B into those of
    the regressors.
    """

    basis: Floats
    to_terms: Floats
    failures: Failures

    def estimate(self, coefficients: Floats) -> Floats:
        return (self.to_terms @ coefficients[:, :, None])[:, :, 0]

    def covariance(self, of_coefficients: Floats) -> Floats:
        return self.to_terms @ of_coefficients @ self.to_terms.swapaxes(1, 2)


def column(design: Design, position: int) -> Floats:
    data = design.data
    return np.require(data[position] if isinstance(data, tuple) else data[:, position], float, "CW")


def row_data(design: Design, name: str, default: float) -> Floats:
    """``design.extra[name]``, or ``default`` for every subject."""
    if name not in design.extra:
        return np.full((1, design.n), default)
    return np.require(design.extra[name][:, 0], float, "CW")


def for_each(design: Design, values: Floats) -> Floats:
    """With a row for each replicate, in case they all share one."""
    return np.broadcast_to(values, (design.replicates, design.n))


def in_any_row(design: Design, condition: Booleans) -> Booleans:
    """The replicates with a row, not counting the padding, that meets the condition."""
    if design.sizes is not None:
        condition = condition & design.present
    return np.broadcast_to(condition.any(axis=1), design.replicates)


def not_finite(name: str) -> str:
    return f"'{name}' has a missing, infinite or overflowing value"


def unusable_extras(design: Design) -> Failures:
    failures = {}
    for name in ("weights", "offset", "entry"):
        if name in design.extra:
            values = design.extra[name][:, 0]
            failures[not_finite(name)] = in_any_row(design, ~np.isfinite(values))
    if "weights" in design.extra:
        weights = design.extra["weights"][:, 0]
        failures["a weight is negative"] = in_any_row(design, weights < 0)
        failures["every weight is zero"] = ~in_any_row(design, weights != 0)
    return failures


def weighted_rows(design: Design) -> Floats:
    """Each replicate's number of rows with a weight above zero."""
    if "weights" not in design.extra:
        return design.counts.astype(float)
    return ((design.extra["weights"][:, 0] > 0) & design.present).sum(axis=1, dtype=float)


def usable(design: Design, failures: Failures) -> Booleans:
    return ~any_of(failures, design.replicates)


def regressors(design: Design, centred: bool = False) -> Regressors:
    """Call it through ``design.shared``. If ``centred``, the basis leaves out any intercept."""
    model = design.model
    names = list(model.regressors)
    columns = [column(design, model.columns.index(name)) for name in names]
    if centred and not model.has_intercept:
        names, columns = [INTERCEPT, *names], [design.present.astype(float), *columns]
    blocks = (for_each(design, values)[:, None] for values in columns)
    basis, lower = orthonormalise(*blocks, sizes=design.counts)
    pivots = np.diagonal(lower, axis1=1, axis2=2)
    failures = {}
    if (few := design.counts <= len(names) - centred).any():
        failures[f"the rows are too few for {len(names) - centred} columns"] = few
    if not (pivots > 0).all():
        failures |= {not_finite(name): np.isnan(pivots[:, at]) for at, name in enumerate(names)}
        for at, (name, values) in enumerate(zip(names, columns, strict=True)):
            dependent, varies = pivots[:, at] == 0, in_any_row(design, values != values[:, :1])
            failures[f"'{name}' is constant"] = dependent & ~varies
            failures[f"'{name}' is collinear with the columns before it"] = dependent & varies
    start = int(centred)
    return Regressors(basis[:, start:], to_terms(lower)[:, start:, start:], failures)


def to_terms(lower: Floats) -> Floats:
    """`Regressors.to_terms`, from the triangle that `orthonormalise` gives."""
    inverse = lower.copy()
    _invert_each(inverse)
    return inverse.swapaxes(1, 2)


@kernel
def _invert_each(lower: Floats) -> None:
    for replicate in range(len(lower)):
        invert_lower(lower[replicate], lower.shape[1])
