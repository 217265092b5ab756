"""What can be said of one data set before any method is fitted to it."""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.complete_cases import only_rows
from simstudy.estimators.linear.factor import free_rows, transformed
from simstudy.inference.design import INTERCEPT, Design
from simstudy.numerics.arrays import Floats
from simstudy.numerics.linear_algebra import linear_relations, orthonormalise


class InstrumentStrength(NamedTuple):
    """The excluded instruments' F test and partial R² in one endogenous term's regression."""

    f: float
    df1: int
    df2: int
    partial_r2: float


def rank_problem(design: Design, *, instruments: bool) -> str | None:
    """Why the first data set's columns cannot be told apart, naming those at fault."""
    model = design.model
    columns = dict(zip(model.columns, design.columns[0], strict=True))
    groups = [model.regressors, model.exogenous + model.instruments][: 1 + instruments]
    if design.n <= (most := max(map(len, groups))):
        return f"{design.n} complete rows are too few for the formula's {most} columns"
    if not model.censored and _is_constant(design.outcome[0]):
        return f"the outcome '{model.outcome[0]}' is constant"
    for names in filter(None, groups):
        if problem := _collinearity(names, np.array([columns[name] for name in names])):
            return problem
    return None


def first_stages(design: Design) -> dict[str, InstrumentStrength]:
    """The instruments' strength by endogenous term, in the first data set; empty if unusable."""
    if design.weights is not None:
        design = only_rows(design, design.weights[:, 0] > 0)
    design = transformed(design)
    model = design.model
    exogenous, df1 = len(model.exogenous), len(model.instruments)
    predictors = exogenous + df1
    lower = orthonormalise(design.columns[:1, : -len(model.outcome)]).lower[0]
    df2 = int(free_rows(design)[0]) - predictors
    if not df1 or df2 < 1 or not (lower.diagonal()[:predictors] > 0).all():
        return {}
    explained = (lower[predictors:, exogenous:predictors] ** 2).sum(axis=1)
    unexplained = (lower[predictors:, predictors:] ** 2).sum(axis=1)
    with np.errstate(all="ignore"):
        f, share = explained / df1 / (unexplained / df2), explained / (explained + unexplained)
    return {
        name: InstrumentStrength(float(f[index]), df1, df2, float(share[index]))
        for index, name in enumerate(model.endogenous)
    }


def _collinearity(names: tuple[str, ...], columns: Floats) -> str | None:
    dependent, slopes = linear_relations(columns[None])
    if not dependent.any():
        return None
    first = int(dependent.argmax())
    if _is_constant(columns[first]):
        return f"'{names[first]}' is constant: it is {columns[first, 0]:g} in every row used"
    partners = [
        "the intercept" if names[index] == INTERCEPT else f"'{names[index]}'"
        for index in np.flatnonzero(slopes[0, first])
    ]
    return f"'{names[first]}' is collinear with {', '.join(partners)}; leave one of them out"


def _is_constant(values: Floats) -> bool:
    return bool((values == values[0]).all())
