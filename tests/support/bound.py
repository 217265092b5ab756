"""Estimators bound to a plain table, as a cell binds them to its variables."""

import numpy as np

from simstudy.fitting.columns.layout import Layout
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope
from simstudy.language.formula import parse_formula


def sample_of(variables, sizes=None):
    variables = {name: np.atleast_2d(np.asarray(x, dtype=float)) for name, x in variables.items()}
    count = len(next(iter(variables.values())))
    return Sample(variables, sizes, seeds=np.arange(count, dtype=np.uint64))


def layout_of(text, names, **known):
    return Layout(parse_formula(text), Scope(Variables(list(names), **known)))


def columns_of(text, variables, **known):
    """(row, column) for one data set, the outcome last."""
    return np.concatenate(layout_of(text, variables, **known).build(sample_of(variables)).columns).T
