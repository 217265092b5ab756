"""Estimands' true values: one number a cell, or one a data set, such as a sample's mean effect."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Batch
from simstudy.language.calls.functions import CONSTANTS
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.rows import data_scope
from simstudy.language.syntax import Node, names_in
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats
from simstudy.scenario.model import NO_TRUTH


def cell_truth(node: Node, values: Mapping[str, Any]) -> float | Node:
    """The number, or the expression itself if it needs the data."""
    if node == NO_TRUTH:
        return math.nan
    if any(name not in values and name not in CONSTANTS for name in names_in(node)):
        return node
    if not Compiler(values).compile(node).is_constant:
        return node
    truth = evaluate(node, values)
    if not isinstance(truth, float) or not math.isfinite(truth):
        raise InputError("a true value must be one finite number")
    return truth


def replicate_truths(node: Node, values: Mapping[str, Any], batch: Batch) -> Floats:
    return truth_function(node, values, batch)(batch)


def truth_function(
    node: Node, values: Mapping[str, Any], batch: Batch
) -> Callable[[Batch], Floats]:
    """What gives each data set's true value, in any batch with the variables of this one."""
    blocks = {name: len(array) for name, array in batch.variables.items() if array.ndim > 2}
    scope = data_scope(
        batch.variables, categories=batch.categories, blocks=blocks, constants=values
    )
    return partial(_truths, Compiler(scope, batch.units).compile(node))


def _truths(value: Value, batch: Batch) -> Floats:
    with np.errstate(all="ignore"):
        truths = np.atleast_2d(value.compute(batch.rows))
    if batch.sizes is not None and not batch.sizes.all():
        raise InputError("a data set has no rows, so it gives no true value")
    if batch.sizes is not None and truths.shape[-1] > 1:
        truths = np.where(
            np.arange(truths.shape[-1]) < batch.sizes[:, None], truths, truths[..., :1]
        )
    if not np.isfinite(truths).all():
        raise InputError("the true value is not finite")
    if truths.ndim > 2 or (truths != truths[:, :1]).any():
        raise InputError("a true value must be one number a data set, as in mean(Y1 - Y0)")
    return np.broadcast_to(truths[:, 0], batch.count).copy()
