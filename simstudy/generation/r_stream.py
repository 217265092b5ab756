"""The random numbers of R's default generator (Mersenne Twister, normals by inversion).

Replicate i has the stream that follows ``set.seed(seed + i)``, so a study written in R can be
repeated draw for draw.
"""

import math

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

    Each method returns (count, size) draws, and the streams carry on from call to call.
    """

    def __init__(self, seed: int, first: int, count: int) -> None:
        self._states = np.empty((count, _WORDS), dtype=np.uint32)
        self._positions = np.full(count, _WORDS, dtype=np.int64)
        _set_seeds(self._states, (seed + first) % 2**32)

    def uniform(self, size: int) -> Floats:
        """``runif(size)``."""
        return self._uniforms(np.full(len(self._states), size), size)

    def standard_normal(self, size: int) -> Floats:
        """``rnorm(size)``."""
        out = np.empty((len(self._states), size))
        _fill_normals(self._states, self._positions, np.empty(2 * size), out)
        return out

    def standard_exponential(self, size: int) -> Floats:
        """``rexp(size)``."""
        out = np.empty((len(self._states), size))
        _fill_exponentials(self._states, self._positions, np.empty(1), out)
        return out

    def bernoulli(self, p: Floats | float, size: int) -> Floats:
        """``rbinom(size, 1, p)``, which uses no draw where p is 0, 1 or impossible (NaN)."""
        p = np.broadcast_to(p, (len(self._states), size))
        random = (p > 0) & (p < 1)
        u = self._uniforms(random.sum(axis=1), size)
        if random.all():
            return _successes(u, p).astype(np.float64)
        out = np.where((p == 0) | (p == 1), p, np.nan)
        out[random] = _successes(u[~np.isnan(u)], p[random])
        return out

    def _uniforms(self, counts: Integers, size: int) -> Floats:
        """``counts[i]`` draws from stream i, padded to ``size`` with NaN."""
        out = np.full((len(counts), size), np.nan)
        _fill_uniforms(self._states, self._positions, counts, out)
        return out


def _successes(u: Floats, p: Floats) -> NDArray[np.bool_]:
    """R inverts the distribution of the rarer outcome."""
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
def _draw(state: State, position: int, out: Floats) -> int:
    """Fill ``out`` with uniforms on (0, 1) from one stream, and return its new position."""
    done = 0
    while done < out.size:
        if position == _WORDS:
            for i in range(_WORDS - _SHIFT):
                state[i] = _twisted(state[i], state[i + 1], state[i + _SHIFT])
            for i in range(_WORDS - _SHIFT, _WORDS - 1):
                state[i] = _twisted(state[i], state[i + 1], state[i + _SHIFT - _WORDS])
            state[-1] = _twisted(state[-1], state[0], state[_SHIFT - 1])
            position = 0
        count = min(out.size - done, _WORDS - position)
        words, target = state[position:], out[done:]
        for i in range(count):
            word = np.int64(words[i])
            word ^= word >> 11
            word ^= (word << 7) & 0x9D2C5680
            word ^= (word << 15) & 0xEFC60000
            word ^= word >> 18
            target[i] = word * 2.0**-32 if word else _LEAST_UNIFORM
        done += count
        position += count
    return position


@kernel
def _fill_uniforms(states: State, positions: Integers, counts: Integers, out: Floats) -> None:
    for row in range(out.shape[0]):
        positions[row] = _draw(states[row], positions[row], out[row, : counts[row]])


@inner_kernel
def _rational(coefficients: Floats, x: float, factor: float) -> float:
    numerator = denominator = 0.0
    for power in range(8):
        numerator = numerator * x + coefficients[0, power]
        denominator = denominator * x + coefficients[1, power]
    return factor * numerator / denominator


@kernel
def _fill_normals(states: State, positions: Integers, pairs: Floats, out: Floats) -> None:
    """Invert a uniform that is made of two draws. The centre comes first, as it vectorises."""
    for row in range(out.shape[0]):
        positions[row] = _draw(states[row], positions[row], pairs)
        for i in range(out.shape[1]):
            pairs[i] = (np.floor(pairs[2 * i] * 2.0**27) + pairs[2 * i + 1]) * 2.0**-27
        for i in range(out.shape[1]):
            q = pairs[i] - 0.5
            out[row, i] = _rational(_CENTRE, 0.180625 - q * q, q)
        for i in range(out.shape[1]):
            p = pairs[i]
            if abs(p - 0.5) > 0.425:
                r = math.sqrt(-math.log(min(p, 1 - p)))
                z = _rational(_TAIL, r - 1.6, 1.0) if r <= 5 else _rational(_FAR_TAIL, r - 5, 1.0)
                out[row, i] = math.copysign(z, p - 0.5)


@kernel
def _fill_exponentials(states: State, positions: Integers, draw: Floats, out: Floats) -> None:
    """Ahrens and Dieter's (1972) algorithm SA."""
    log_2 = _EXPONENTIAL_STEPS[0]
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            positions[row] = _draw(states[row], positions[row], draw)
            whole, u = 0.0, 2 * draw[0]
            while u <= 1:
                whole, u = whole + log_2, 2 * u
            u -= 1
            if u <= log_2:
                out[row, i] = whole + u
                continue
            least = 1.0
            for step in _EXPONENTIAL_STEPS:
                positions[row] = _draw(states[row], positions[row], draw)
                least = min(least, draw[0])
                if u <= step:
                    break
            out[row, i] = whole + least * log_2
