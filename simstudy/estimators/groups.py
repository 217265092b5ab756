"""The groups that a test compares, from the right side of ``Y ~ g``."""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import Failures, column, for_each, not_finite
from simstudy.estimators.design import INTERCEPT, Design, Model
from simstudy.estimators.method import Options
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.ranking import Ranks, dense_ranks


class Grouping(NamedTuple):
    """``codes`` number the groups present from 0, in order. All replicates may share one row."""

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
    """Call it through ``design.shared``. Without a grouping variable there is one group."""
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
    """From each replicate's number of groups, which is 0 if a label is not finite."""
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
