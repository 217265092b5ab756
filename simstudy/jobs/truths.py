"""Estimands' true values: one number a cell, or one a data set, such as a sample's mean effect."""

import math
from collections.abc import Mapping
from operator import itemgetter
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Batch
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.conditions import show_level
from simstudy.language.functions import CONSTANTS
from simstudy.language.syntax import Node, names_in
from simstudy.language.values import ROWS, Value
from simstudy.numerics.arrays import Floats
from simstudy.scenario.model import NO_TRUTH


def cell_truth(node: Node, values: Mapping[str, Any]) -> float | Node:
    """The number, or the expression itself if it needs the data."""
    if node == NO_TRUTH:
        return math.nan
    if any(name not in values and name not in CONSTANTS for name in names_in(node)):
        return node
    truth = evaluate(node, values)
    if not isinstance(truth, float) or not math.isfinite(truth):
        raise InputError("a true value must be one finite number")
    return truth


def replicate_truths(node: Node, values: Mapping[str, Any], batch: Batch) -> Floats:
    scope = dict(values)
    for name, array in batch.variables.items():
        labels = tuple(map(show_level, batch.categories.get(name, ())))
        shape = (*array.shape[:-2], ROWS, array.shape[-1])
        scope[name] = Value(shape, itemgetter(name), labels=labels)
    with np.errstate(all="ignore"):
        truths = np.atleast_2d(Compiler(scope).compile(node).compute(batch.variables))
    if not np.isfinite(truths).all():
        raise InputError("the true value is not finite")
    if truths.ndim > 2 or (truths != truths[:, :1]).any():
        raise InputError("a true value must be one number a data set, as in mean(Y1 - Y0)")
    return np.broadcast_to(truths[:, 0], batch.count).copy()
