"""A design's columns and groups as kernels take them, and why a model may not fit them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from simstudy.estimators.method import Options
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import any_of
from simstudy.numerics.arrays import Booleans, Floats, Integers, for_kernels
from simstudy.numerics.glm import BinaryFit
from simstudy.numerics.linear_algebra import Orthonormal, inverse_of_lower, orthonormalise, sandwich
from simstudy.numerics.ranking import Ranks, dense_ranks


def not_binary(role: str, name: str, values: Floats) -> dict[str, Booleans]:
    """The failures of a (replicate, 1, row) column that must hold both zeros and ones."""
    zeros, ones = (values == 0).sum(axis=(1, 2)), (values == 1).sum(axis=(1, 2))
    n = values.shape[2]
    return {
        f"{role} '{name}' is not binary (0 or 1)": zeros + ones < n,
        f"{role} '{name}' is constant": (zeros == n) | (ones == n),
    }


def not_fitted(model: str, name: str, fit: BinaryFit) -> dict[str, Booleans]:
    return {
        f"separation: the {model} predicts '{name}' perfectly in some rows": fit.separated,
        f"the {model} for '{name}' did not converge": fit.unfinished,
    }


# A design's columns and row data in the layouts that kernels take, and why they may be unusable.
#
# Row data are (replicate, row), or one row that all replicates share. A kernel reads either
# with `row_of`.

Failures = dict[str, Booleans]


class Regressors(NamedTuple):
    """An orthonormal basis B of the regressors, in which neither units nor location cost digits.

    ``basis`` is (replicate, column, row). ``to_terms`` turns coefficients of B into those of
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
    """The one column of a field such as ``design.weights``, or ``default`` for every row."""
    return np.full((1, design.n), default) if values is None else for_kernels(values[:, 0])


def for_each(design: Design, values: Floats) -> Floats:
    """The values for each replicate, broadcast if all the replicates share them."""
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
    """The failures for an offset or entry that is not finite. `Method` checks the options."""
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
    """The orthonormal basis of the regressors, with any failures. Use ``design.shared``."""
    (basis, lower), failures = checked_basis(design, regressor_columns(design))
    return Regressors(basis, to_terms(lower), too_few_rows(design, lower.shape[1]) | failures)


def too_few_rows(design: Design, columns: int) -> Failures:
    return {f"the rows are too few for {columns} columns": design.counts <= columns}


def checked_basis(design: Design, columns: Mapping[str, Floats]) -> tuple[Orthonormal, Failures]:
    blocks = [for_each(design, values)[:, None] for values in columns.values()]
    blocks = blocks or [np.empty((design.replicates, 0, design.n))]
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


class Grouping(NamedTuple):
    """The groups to compare. ``codes`` number them from 0, and may be shared by all replicates."""

    codes: Integers
    counts: Integers
    failures: Failures


def group_columns(model: Model) -> tuple[str, ...]:
    return tuple(name for name in model.regressors if name != INTERCEPT)


def difference_term(model: Model) -> tuple[str, ...]:
    return group_columns(model)[-1:] or (INTERCEPT,)


def one_grouping(model: Model, options: Options) -> str | None:
    """Require one variable, which may be coded as indicators, or none."""
    names = group_columns(model)
    if model.endogenous or model.instruments:
        return "takes no instruments"
    if len(names) > 1 and not _are_levels_of_one_variable(names):
        return (
            f"takes one grouping variable, as in Y ~ g, not {', '.join(names[:3])}; "
            "to adjust for others, use a regression with the option test"
        )
    return None


def some_grouping(model: Model, options: Options) -> str | None:
    return one_grouping(model, options) if group_columns(model) else "needs groups, as in Y ~ g"


def _are_levels_of_one_variable(names: tuple[str, ...]) -> bool:
    stems = {name.partition("[")[0] for name in names}
    return len(stems) == 1 and all(name.endswith("]") and "]:" not in name for name in names)


def grouped(design: Design) -> Grouping:
    """The groups to compare, or one if there is no grouping variable. Use ``design.shared``."""
    names = group_columns(design.model)
    if not names:
        return Grouping(np.zeros((1, design.n), np.int64), np.ones(design.replicates, np.int64), {})
    columns = [column(design, design.model.columns.index(name)) for name in names]
    values = columns[0]
    for level, indicator in enumerate(columns[1:], 2):
        values = values + level * indicator
    codes, counts = ranked(design, values)
    return Grouping(codes, counts, group_failures(design, counts))


def group_failures(design: Design, counts: Integers) -> Failures:
    """The failures, from each replicate's number of groups, which is 0 for a bad label."""
    name = group_columns(design.model)[0].partition("[")[0]
    return {
        "no rows are left": design.counts == 0,
        not_finite(name): counts == 0,
        f"'{name}' is constant, so there is only one group": counts == 1,
    }


def ranked(design: Design, values: Floats) -> Ranks:
    """`dense_ranks`, which ranks a row that all replicates share only once."""
    if design.sizes is not None:
        return dense_ranks(for_each(design, values), design.counts)
    codes, counts = dense_ranks(values)
    return Ranks(codes, counts.repeat(design.replicates // len(counts)))
