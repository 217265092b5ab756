"""The wild bootstrap's multipliers, which have mean 0 and variance 1."""

import math

import numpy as np

from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.draws.random import next_word, normal, start_stream, uniform
from simstudy.numerics.jit import inner_kernel

_GOLDEN = (1 + math.sqrt(5)) / 2


@inner_kernel
def draw_multipliers(state: Words, key: Words, number: int, law: int, out: Floats) -> np.uint64:
    """Fill ``out`` for one resample, and return its seed. ``law`` is a place in `MULTIPLIERS`."""
    start_stream(state, key, number)
    seed = bits = next_word(state)
    if law == 0:
        for at in range(len(out)):
            bits = bits >> np.uint64(1) if at & 63 else next_word(state)
            out[at] = 2.0 * np.int64(bits & np.uint64(1)) - 1
    elif law == 1:
        for at in range(len(out)):
            out[at] = 1 - _GOLDEN if uniform(state) < _GOLDEN / math.sqrt(5) else _GOLDEN
    elif law == 2:
        for at in range(len(out)):
            point = int(6 * uniform(state))
            out[at] = (2 * (point & 1) - 1) * math.sqrt((point // 2 + 1) / 2)
    else:
        for at in range(len(out)):
            out[at] = normal(state)
    return seed
