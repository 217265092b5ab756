"""Estimators bound to a plain table, as a cell binds them to its variables."""

from pathlib import Path

import numpy as np

from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope
from simstudy.inference.design import INTERCEPT
from simstudy.jobs.options import EstimatorContext
from simstudy.jobs.plans import plan_in_cell, read_plan
from simstudy.language.formula import Formula
from simstudy.language.formula_parser import parse_formula
from simstudy.language.names import Vocabulary
from simstudy.language.syntax import Call, Name
from simstudy.scenario.model import Estimator
from simstudy.scenario.problems import Places, Problems
from simstudy.scenario.sections.estimators import read_estimator


def sample_of(variables, sizes=None):
    variables = {name: np.atleast_2d(np.asarray(x, dtype=float)) for name, x in variables.items()}
    count = len(next(iter(variables.values())))
    incomplete = any(np.isnan(x).any() for x in variables.values())
    return Sample(variables, sizes, seeds=np.arange(count, dtype=np.uint64), incomplete=incomplete)


def layout_of(text, names, **known):
    return DesignMatrix(parse_formula(text), Scope(Variables(list(names), **known)))


def columns_of(text, variables, **known):
    """(row, column) for one data set, the outcome last."""
    return np.concatenate(layout_of(text, variables, **known).build(sample_of(variables)).columns).T


def fit_columns(method, design, model=None, *, incomplete=False, **options):
    """An estimator with any options, for which each of a design's columns is a variable."""
    model = model or design.model
    variables = dict(zip(design.model.columns, design.columns.swapaxes(0, 1), strict=True))
    variables = {name: x.copy() for name, x in variables.items() if name != INTERCEPT}
    sample = Sample(
        variables, design.sizes, seeds=design.seeds, level=design.level, incomplete=incomplete
    )

    def terms(names):
        return tuple(() if name == INTERCEPT else (Name(name),) for name in names)

    bounds = tuple(map(Name, model.outcome))
    outcome = Call("Interval", bounds) if model.censored else bounds[0]
    parts = map(terms, (model.exogenous, model.endogenous, model.instruments))
    estimator = Estimator("", method.name, Formula(outcome, *parts, text=""), options)
    procedure = Procedure(estimator, Scope(Variables(list(variables))), None)
    procedure.check()
    return procedure(sample)


def procedure_of(entry, variables, estimands=None, **known):
    """An estimator as a scenario would have it, bound to these variables."""
    setting = EstimatorContext(
        Vocabulary([]), Vocabulary([], complete=False), Path(), {}, estimands
    )
    problems = Problems(Places(""))
    plan = read_estimator("it", entry, setting.cell, setting.data, problems)
    plan = read_plan(plan, setting, ("estimators", "it"), problems)
    problems.raise_if_any()
    scope = Scope(Variables(list(variables), **known))
    procedure = Procedure(plan_in_cell(plan, {}), scope, estimands)
    procedure.check()
    return procedure
