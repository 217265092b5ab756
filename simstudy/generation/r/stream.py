"""The random numbers of R's default generator (Mersenne Twister, normals by inversion).

Replicate i has the stream that follows ``set.seed(seed + i)``, so a study written in R can be
repeated draw for draw.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import inner_kernel, kernel

State = NDArray[np.uint32]

_WORDS = 624
_SHIFT = 397
_SKIPPED_SEED_STEPS = 51
_LEAST_UNIFORM = 0.5 / (2**32 - 1)

# Wichura's (1988) algorithm AS 241: numerators and denominators, highest power first.
_CENTRE = np.array([
    [2509.0809287301227, 33430.57558358813, 67265.7709270087, 45921.95393154987,
     13731.69376550946, 1971.5909503065513, 133.14166789178438, 3.3871328727963665],
    [5226.495278852854, 28729.085735721943, 39307.89580009271, 21213.794301586597,
     5394.196021424751, 687.1870074920579, 42.31333070160091, 1.0],
])  # fmt: skip
_TAIL = np.array([
    [0.0007745450142783414, 0.022723844989269184, 0.2417807251774506, 1.2704582524523684,
     3.6478483247632045, 5.769497221460691, 4.630337846156546, 1.4234371107496835],
    [1.0507500716444169e-09, 0.0005475938084995345, 0.015198666563616457, 0.14810397642748008,
     0.6897673349851, 1.6763848301838038, 2.053191626637759, 1.0],
])  # fmt: skip
_FAR_TAIL = np.array([
    [2.0103343992922881e-07, 2.7115555687434876e-05, 0.0012426609473880784, 0.026532189526576124,
     0.29656057182850487, 1.7848265399172913, 5.463784911164114, 6.657904643501103],
    [2.0442631033899397e-15, 1.421511758316446e-07, 1.8463183175100548e-05, 0.0007868691311456133,
     0.014875361290850615, 0.1369298809227358, 0.599832206555888, 1.0],
])  # fmt: skip

# Partial sums of log(2)^k / k!, which tend to 1.
_EXPONENTIAL_STEPS = np.cumsum([math.log(2) ** k / math.factorial(k) for k in range(1, 17)])


class RStreams:
    """The streams of replicates ``first`` to ``first + count - 1``.

    Each method returns (count, size) draws, and the streams carry on from call to call. A draw
    that is not ``needed`` takes nothing from its stream, and is given as 0.5.
    """

    def __init__(self, seed: int, first: int, count: int) -> None:
        self.states = np.full((count, _WORDS + 1), _WORDS, dtype=np.uint32)
        """Each replicate's state, which ends with its position."""
        _set_seeds(self.states, (seed + first) % 2**32)
        self.has_skipped_rows = False
        """Whether a continuous draw was certain or missing in some rows."""

    def uniform(self, size: int, needed: Any = True) -> Floats:
        """``runif(size)``."""
        return self._drawn(_fill_uniforms, size, needed)

    def standard_normal(self, size: int, needed: Any = True) -> Floats:
        """``rnorm(size)``."""
        return self._drawn(partial(_fill_normals, np.empty(2 * size)), size, needed)

    def standard_exponential(self, size: int, needed: Any = True) -> Floats:
        """``rexp(size)``."""
        return self._drawn(_fill_exponentials, size, needed)

    def bernoulli(self, p: Floats | float, size: int) -> Floats:
        """``rbinom(size, 1, p)``, which uses no draw where p is 0, 1 or impossible (NaN)."""
        p = np.asarray(p)
        random = (p > 0) & (p < 1)
        drawn = _successes(self._placed(_fill_uniforms, size, random), p).astype(np.float64)
        if random.all():
            return drawn
        return np.where(random, drawn, np.where((p == 0) | (p == 1), p, np.nan))

    def index(self, choices: Floats, size: int) -> Floats:
        """``sample(choices, size, replace = TRUE) - 1``."""
        out = np.full((len(self.states), size), choices)
        _fill_indices(self.states, out)
        return out

    def _drawn(self, fill: Callable[..., None], size: int, needed: Any) -> Floats:
        self.has_skipped_rows |= bool(np.ndim(needed) and not np.all(needed))
        return self._placed(fill, size, needed)

    def _placed(self, fill: Callable[..., None], size: int, needed: Any) -> Floats:
        out = np.empty((len(self.states), size))
        if np.all(needed):
            fill(self.states, np.full(len(out), size), out)
            return out
        needed = np.broadcast_to(needed, out.shape)
        fill(self.states, counts := needed.sum(axis=1), out)
        placed = np.full(out.shape, 0.5)
        placed[needed] = out[np.arange(size) < counts[:, np.newaxis]]
        return placed


def _successes(u: Floats, p: Floats) -> NDArray[np.bool_]:
    """Bernoulli draws from uniforms, by inverting the rarer outcome's law as R does."""
    return (u >= 1 - np.minimum(p, 1 - p)) ^ (p > 0.5)


@kernel
def _set_seeds(states: State, first_seed: int) -> None:
    for row in range(states.shape[0]):
        word = first_seed + row
        for step in range(-_SKIPPED_SEED_STEPS, _WORDS):
            word = (69069 * word + 1) & 0xFFFFFFFF
            if step >= 0:
                states[row, step] = word


@inner_kernel
def _twisted(word: int, following: int, distant: int) -> int:
    joined = (word & 0x80000000) | (following & 0x7FFFFFFF)
    return distant ^ (joined >> 1) ^ ((joined & 1) * 0x9908B0DF)


@kernel
def _twist(state: State) -> None:
    for i in range(_WORDS - _SHIFT):
        state[i] = _twisted(state[i], state[i + 1], state[i + _SHIFT])
    for i in range(_WORDS - _SHIFT, _WORDS - 1):
        state[i] = _twisted(state[i], state[i + 1], state[i + _SHIFT - _WORDS])
    state[_WORDS - 1] = _twisted(state[_WORDS - 1], state[0], state[_SHIFT - 1])
    state[_WORDS] = 0


@inner_kernel
def _tempered(word: np.int64) -> float:
    word ^= word >> 11
    word ^= (word << 7) & 0x9D2C5680
    word ^= (word << 15) & 0xEFC60000
    word ^= word >> 18
    return word * 2.0**-32 if word else _LEAST_UNIFORM


@kernel
def uniform(state: State) -> float:
    """On (0, 1)."""
    if state[_WORDS] == _WORDS:
        _twist(state)
    state[_WORDS] += 1
    return _tempered(np.int64(state[state[_WORDS] - 1]))


@kernel
def _draw(state: State, out: Floats) -> None:
    """What a loop over `uniform` gives, in runs that vectorise."""
    done = 0
    while done < out.size:
        if state[_WORDS] == _WORDS:
            _twist(state)
        position = int(state[_WORDS])
        count = min(out.size - done, _WORDS - position)
        words, target = state[position:], out[done:]
        for i in range(count):
            target[i] = _tempered(np.int64(words[i]))
        done += count
        state[_WORDS] = position + count


@kernel
def _fill_uniforms(states: State, counts: Integers, out: Floats) -> None:
    for row in range(out.shape[0]):
        _draw(states[row], out[row, : counts[row]])


@inner_kernel
def _rational(coefficients: Floats, x: float, factor: float) -> float:
    numerator = denominator = 0.0
    for power in range(8):
        numerator = numerator * x + coefficients[0, power]
        denominator = denominator * x + coefficients[1, power]
    return factor * numerator / denominator


@inner_kernel
def _finer(first: float, second: float) -> float:
    """One uniform from two, for the tails' sake."""
    return (np.floor(first * 2.0**27) + second) * 2.0**-27


@inner_kernel
def _central_quantile(p: float) -> float:
    return _rational(_CENTRE, 0.180625 - (p - 0.5) * (p - 0.5), p - 0.5)


@inner_kernel
def _tail_quantile(p: float) -> float:
    r = math.sqrt(-math.log(min(p, 1 - p)))
    z = _rational(_TAIL, r - 1.6, 1.0) if r <= 5 else _rational(_FAR_TAIL, r - 5, 1.0)
    return math.copysign(z, p - 0.5)


@kernel
def normal(state: State) -> float:
    p = _finer(uniform(state), uniform(state))
    return _tail_quantile(p) if abs(p - 0.5) > 0.425 else _central_quantile(p)


@kernel
def _fill_normals(pairs: Floats, states: State, counts: Integers, out: Floats) -> None:
    """What a loop over `normal` gives. The centre comes first, as it vectorises."""
    for row in range(out.shape[0]):
        count = counts[row]
        _draw(states[row], pairs[: 2 * count])
        for i in range(count):
            pairs[i] = _finer(pairs[2 * i], pairs[2 * i + 1])
        for i in range(count):
            out[row, i] = _central_quantile(pairs[i])
        for i in range(count):
            if abs(pairs[i] - 0.5) > 0.425:
                out[row, i] = _tail_quantile(pairs[i])


@kernel
def exponential(state: State) -> float:
    """Ahrens and Dieter's (1972) algorithm SA."""
    log_2 = _EXPONENTIAL_STEPS[0]
    whole, u = 0.0, 2 * uniform(state)
    while u <= 1:
        whole, u = whole + log_2, 2 * u
    u -= 1
    if u <= log_2:
        return whole + u
    least = 1.0
    for step in _EXPONENTIAL_STEPS:
        least = min(least, uniform(state))
        if u <= step:
            break
    return whole + least * log_2


@kernel
def _fill_exponentials(states: State, counts: Integers, out: Floats) -> None:
    for row in range(out.shape[0]):
        for i in range(counts[row]):
            out[row, i] = exponential(states[row])


@kernel
def _fill_indices(states: State, out: Floats) -> None:
    """``out`` holds the numbers of choices. Bits are taken 16 at a time until they name one."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            choices = out[row, i]
            while out[row, i] >= choices:
                bits, word = int(np.ceil(np.log2(choices))), 0
                for _ in range(bits // 16 + 1):
                    word = (word << 16) + int(uniform(states[row]) * 65536)
                out[row, i] = word & ((1 << bits) - 1)
