"""``where`` without branches, which NumPy's mispredicts if the condition is random."""

import math
from typing import Any

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.numerics.groups import plain
from simstudy.numerics.jit import kernel


def choose(condition: Floats, chosen: Any, otherwise: Any) -> Floats:
    """Of (replicate, row) arrays, and missing where the condition is."""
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
