"""Faster forms of NumPy's ``where`` and of a x + b y, with the same results."""

import math
from typing import Any

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.numerics.groups import plain
from simstudy.numerics.jit import kernel


def choose(condition: Floats, chosen: Any, otherwise: Any) -> Floats:
    """NumPy's ``where`` for (replicate, row) arrays, missing where the condition is missing."""
    arrays = [plain(each, condition.shape[1]) for each in (condition, chosen, otherwise)]
    out = np.empty((max(len(condition), *map(len, arrays)), condition.shape[1]))
    _choose(arrays[0], arrays[1], arrays[2], out)
    return out


@kernel
def _choose(condition: Floats, chosen: Floats, otherwise: Floats, out: Floats) -> None:
    for replicate in range(len(out)):
        test, target = condition[replicate % len(condition)], out[replicate]
        first, second = chosen[replicate % len(chosen)], otherwise[replicate % len(otherwise)]
        for row in range(len(target)):
            a, b = first[row], second[row]
            value = a if test[row] != 0 else b
            target[row] = value if test[row] == test[row] else math.nan


def weighted_sum(a: float, b: float, x: Floats, y: Floats, out: Floats | None = None) -> Floats:
    """a x + b y, written into ``out``, which is x or y if it is given."""
    if x.shape != y.shape or not (_is_plain(x) and _is_plain(y)):
        return a * x + b * y
    if out is None:
        out = np.empty_like(x)
        _fill(out.ravel(), a, x.ravel(), b, y.ravel())
    elif out is x:
        _update(a, x.ravel(), b, y.ravel())
    else:
        _update(b, y.ravel(), a, x.ravel())
    return out


def _is_plain(array: Floats) -> bool:
    """Whether it is a contiguous, writable array of floats. Any other would recompile kernels."""
    return array.flags.carray and array.dtype == np.float64


@kernel
def _fill(out: Floats, a: float, x: Floats, b: float, y: Floats) -> None:
    for i in range(len(out)):
        out[i] = a * x[i] + b * y[i]


@kernel
def _update(a: float, x: Floats, b: float, y: Floats) -> None:
    """Overwrite x with a x + b y. `_fill` does not vectorise when its arrays overlap."""
    for i in range(len(x)):
        x[i] = a * x[i] + b * y[i]
