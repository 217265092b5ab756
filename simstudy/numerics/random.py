"""Random numbers inside kernels: the SFC64 generator, a ziggurat for normals, and Poisson draws."""

import hashlib
import math

import numpy as np

from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import helper_kernel, inner_kernel, kernel
from simstudy.numerics.special import exp

# Random numbers inside kernels: the SFC64 generator and a ziggurat for normals.
#
# A stream is four 64-bit words, so every replicate can have one of its own at a cost of a few
# nanoseconds; seeding a NumPy generator takes about ten microseconds. The stream also stays the
# same across NumPy versions. From the same state, NumPy's SFC64 gives the same uniforms and
# normals.
#
# In a kernel: ``state = new_state(seed)``, then ``uniform(state)``, ``normal(state)`` and so on.

_U = np.uint64
_GOLDEN = _U(0x9E3779B97F4A7C15)
_LAYERS = 256
_TAIL_START = 3.6541528853610088
_MANTISSA = 2.0**52

Registers = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
"""A state as plain values, which a loop keeps out of memory."""


def _ziggurat() -> tuple[Words, Floats, Floats]:
    """Marsaglia and Tsang's (2000) layers: fast-accept limits, signed widths and heights."""

    def density(x: float) -> float:
        return math.exp(-x * x / 2)

    tail = math.sqrt(math.pi / 2) * math.erfc(_TAIL_START / math.sqrt(2))
    area = _TAIL_START * density(_TAIL_START) + tail
    descending = [_TAIL_START]
    for _ in range(_LAYERS - 2):
        edge = descending[-1]
        descending.append(math.sqrt(-2 * math.log(area / edge + density(edge))))
    # Rounding hides the last-digit differences between platforms' exp and log.
    edges = np.round([area / density(_TAIL_START), *reversed(descending)], 9)
    inner_edges = np.array([_TAIL_START, 0.0, *edges[1:-1]])
    heights = np.array([1.0, *map(density, edges[1:])])
    limits = (inner_edges / edges * _MANTISSA).astype(np.uint64)
    return limits, np.concatenate([edges, -edges]) / _MANTISSA, heights


_LIMITS, _SIGNED_WIDTHS, _HEIGHTS = _ziggurat()


def stream_key(*parts: object) -> Words:
    """Hash any labels to the three words that name a family of streams."""
    digest = hashlib.blake2b(repr(parts).encode(), digest_size=24).digest()
    return np.frombuffer(digest, dtype="<u8").astype(np.uint64)


@inner_kernel
def _scramble(word: np.uint64) -> np.uint64:
    """SplitMix64's output function, a bijection."""
    word = (word ^ (word >> _U(30))) * _U(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> _U(27))) * _U(0x94D049BB133111EB)
    return word ^ (word >> _U(31))


@inner_kernel
def starting_word(key_word: np.uint64, number: int) -> np.uint64:
    return _scramble(key_word + _U(number) * _GOLDEN)


@inner_kernel
def start_stream(state: Words, key: Words, number: int) -> None:
    """Put ``state`` at the start of stream ``number`` of the family ``key``."""
    for word in range(3):
        state[word] = starting_word(key[word], number)
    state[3] = 1


@kernel
def new_state(seed: np.uint64) -> Words:
    """The start of the stream that one 64-bit seed names."""
    state = np.ones(4, dtype=np.uint64)
    for word in range(3):
        state[word] = _scramble(_U(seed) + _U(word + 1) * _GOLDEN)
    return state


@inner_kernel
def _step(state: Registers) -> tuple[np.uint64, Registers]:
    a, b, c, counter = state
    word = a + b + counter
    rotated = (c << _U(24)) | (c >> _U(40))
    return word, (b ^ (b >> _U(11)), c + (c << _U(3)), rotated + word, counter + _U(1))


@inner_kernel
def next_word(state: Words) -> np.uint64:
    """64 random bits."""
    word, after = _step((state[0], state[1], state[2], state[3]))
    state[0], state[1], state[2], state[3] = after
    return word


@inner_kernel
def as_uniform(word: np.uint64) -> float:
    return np.int64(word >> _U(11)) * 2.0**-53


@inner_kernel
def uniform(state: Words) -> float:
    """Uniform on [0, 1)."""
    return as_uniform(next_word(state))


@inner_kernel
def fill_uniform(state: Words, out: Floats) -> None:
    """Uniforms on [0, 1), from a SplitMix64 run that one word starts. The loop vectorises."""
    word = next_word(state)
    for i in range(len(out)):
        out[i] = as_uniform(_scramble(word + _U(i) * _GOLDEN))


@inner_kernel
def exponential(state: Words) -> float:
    """Exponential with mean 1."""
    return -math.log(1.0 - uniform(state))


@inner_kernel
def ziggurat_point(word: np.uint64) -> tuple[float, bool]:
    """A point in the word's layer, and whether the layer above it shows it to be accepted."""
    mantissa = (word >> _U(9)) & _U(2**52 - 1)
    return np.int64(mantissa) * _SIGNED_WIDTHS[word & _U(511)], mantissa < _LIMITS[word & _U(255)]


@inner_kernel
def is_in_tail(word: np.uint64) -> bool:
    """Whether a point that was not accepted at once belongs to the tail."""
    return word & _U(255) == 0


@inner_kernel
def tail_point(word: np.uint64, first: float, second: float) -> tuple[float, bool]:
    """From two uniforms, a point beyond the layers, and whether it is accepted."""
    excess = -math.log(1.0 - first) / _TAIL_START
    x = -_TAIL_START - excess if word & _U(2**17) else _TAIL_START + excess
    return x, -2 * math.log(1.0 - second) > excess * excess


@inner_kernel
def is_under_curve(word: np.uint64, x: float, u: float) -> bool:
    layer = word & _U(255)
    above, below = _HEIGHTS[layer - _U(1)], _HEIGHTS[layer]
    return below + (above - below) * u < math.exp(-x * x / 2)


@inner_kernel
def normal(state: Words) -> float:
    """Standard normal."""
    while True:
        word = next_word(state)
        x, is_accepted = ziggurat_point(word)
        while not is_accepted and is_in_tail(word):
            x, is_accepted = tail_point(word, uniform(state), uniform(state))
        if is_accepted or is_under_curve(word, x, uniform(state)):
            return x


@inner_kernel
def uniforms(state: Words, out: Floats) -> None:
    """What a loop over `uniform` gives."""
    now = state[0], state[1], state[2], state[3]
    for at in range(len(out)):
        word, now = _step(now)
        out[at] = as_uniform(word)
    state[0], state[1], state[2], state[3] = now


@inner_kernel
def normals(state: Words, out: Floats) -> None:
    """What a loop over `normal` gives, in half the time: 99% of draws stay in the inner loop."""
    at = 0
    while at < len(out):
        now = state[0], state[1], state[2], state[3]
        while at < len(out):
            word, after = _step(now)
            x, is_accepted = ziggurat_point(word)
            if not is_accepted:
                break
            out[_U(at)] = x
            now, at = after, at + 1
        state[0], state[1], state[2], state[3] = now
        if at < len(out):
            out[at] = normal(state)
            at += 1


@inner_kernel
def gamma(state: Words, shape: float) -> float:
    """Gamma with scale 1, by Marsaglia and Tsang (2000). NaN unless 0 < shape < inf."""
    if not 0 < shape < math.inf:
        return math.nan
    boost = 1.0
    if shape < 1:
        boost = math.exp(-exponential(state) / shape)
        shape += 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        x = normal(state)
        v = (1 + c * x) ** 3
        if v <= 0:
            continue
        u = uniform(state)
        if u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v)):
            return boost * d * v


@kernel
def seeds(key: Words, first: int, count: int) -> Words:
    """One 64-bit seed for each of ``count`` consecutive streams of a family."""
    out = np.empty(count, dtype=np.uint64)
    state = np.empty(4, dtype=np.uint64)
    for row in range(count):
        start_stream(state, key, first + row)
        out[row] = next_word(state)
    return out


# The rows of a block take their steps together, until the last of them has its count.
_BLOCK = 64


@helper_kernel
def add_inverted(work: Floats, out: Floats) -> None:
    """Add to ``out`` the quantiles for the uniforms ``work[0]`` and the small means ``work[1]``.

    ``work`` has a third row, and is overwritten. A loop for each subject would mispredict its end.
    """
    for start in range(0, len(out), _BLOCK):
        counts, u = out[start : start + _BLOCK], work[0, start:]
        mean, mass = work[1, start:], work[2, start:]
        for i in range(len(counts)):
            mass[i] = exp(-mean[i])
        events, waiting = 0, 1
        while waiting:
            events, waiting = events + 1, 0
            share = 1 / events
            for i in range(len(counts)):
                is_beyond = (u[i] >= mass[i]) & (mass[i] > 0)
                counts[i] += is_beyond
                waiting += is_beyond
                u[i] -= mass[i]
                mass[i] *= mean[i] * share * is_beyond
