"""A design's columns and row data in the layouts that kernels take, and why they may be unusable.

Row data are (replicate, subject), or one row that all replicates share. A kernel reads either
with `row_of`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import any_of
from simstudy.numerics.algebra.projection import (
    Orthonormal,
    inverse_of_lower,
    orthonormalise,
    sandwich,
)
from simstudy.numerics.arrays import Booleans, Floats, for_kernels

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
        return sandwich(self.to_terms, of_coefficients)


def standard_errors(covariance: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))


def column(design: Design, position: int) -> Floats:
    data = design.data
    return for_kernels(data[position] if isinstance(data, tuple) else data[:, position])


def values_or(design: Design, values: Floats | None, default: float) -> Floats:
    """The one column of a field such as ``design.weights``, or ``default`` for every subject."""
    return np.full((1, design.n), default) if values is None else for_kernels(values[:, 0])


def for_each(design: Design, values: Floats) -> Floats:
    """With a row for each replicate, in case they all share one."""
    shape = (design.replicates, design.n)
    return values if values.shape == shape else np.broadcast_to(values, shape)


def in_any_row(design: Design, condition: Booleans) -> Booleans:
    """The replicates with a row, not counting the padding, that meets the condition."""
    if design.sizes is not None:
        condition = condition & design.present
    return condition.any(axis=1).repeat(design.replicates // len(condition))


def not_finite(name: str) -> str:
    return f"'{name}' has a missing, infinite or overflowing value"


def unusable_offset_or_entry(design: Design) -> Failures:
    """Of the formula's parts. `Method` has checked the values of options."""
    return {
        not_finite(name): in_any_row(design, ~np.isfinite(values[:, 0]))
        for name, values in (("offset", design.offset), ("entry", design.entry))
        if values is not None
    }


def usable(design: Design, failures: Failures) -> Booleans:
    return ~any_of(failures, design.replicates)


def regressor_columns(design: Design) -> dict[str, Floats]:
    model = design.model
    return {name: column(design, model.columns.index(name)) for name in model.regressors}


def regressors(design: Design) -> Regressors:
    """Call it through ``design.shared``."""
    (basis, lower), failures = checked_basis(design, regressor_columns(design))
    return Regressors(basis, to_terms(lower), too_few_rows(design, lower.shape[1]) | failures)


def too_few_rows(design: Design, columns: int) -> Failures:
    return {f"the rows are too few for {columns} columns": design.counts <= columns}


def checked_basis(design: Design, columns: Mapping[str, Floats]) -> tuple[Orthonormal, Failures]:
    blocks = (for_each(design, values)[:, None] for values in columns.values())
    result, failures = orthonormalise(*blocks, sizes=design.counts), {}
    pivots = np.diagonal(result.lower, axis1=1, axis2=2)
    if not (pivots > 0).all():
        failures = {not_finite(name): np.isnan(pivots[:, at]) for at, name in enumerate(columns)}
        for at, (name, values) in enumerate(columns.items()):
            dependent, varies = pivots[:, at] == 0, in_any_row(design, values != values[:, :1])
            failures[f"'{name}' is constant"] = dependent & ~varies
            failures[f"'{name}' is collinear with the columns before it"] = dependent & varies
    return result, failures


def to_terms(lower: Floats) -> Floats:
    """`Regressors.to_terms`, from the triangle that `orthonormalise` gives."""
    return inverse_of_lower(lower).swapaxes(1, 2)
