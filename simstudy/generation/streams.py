"""Standard draws for a run of replicates, from simstudy's own streams."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from simstudy.language.values import Shape
from simstudy.numerics import lanes, random
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.random import add_inverted, stream_key

# Filling arrays with draws: (column, replicate, row), one stream for each of their rows.
#
# A row's stream is named by the key, the column and the replicate's number alone, so a data set
# does not depend on which others are drawn with it.

MOST_REPLICATE_NUMBER = 2**44 - 1
_COLUMN_STRIDE = 2**44
_MEAN_FOR_INVERSION = 30
SEEDED_LAWS = ("gamma", "poisson", "binomial")


@inner_kernel
def _stream(column: int, replicate: int) -> int:
    return column * _COLUMN_STRIDE + replicate


@inner_kernel
def _start_row(state: Words, key: Words, column: int, replicate: int) -> None:
    random.start_stream(state, key, _stream(column, replicate))


@kernel
def fill_uniform(key: Words, first: int, out: Floats) -> None:
    room = lanes.new_room(out.shape[2])
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            lanes.uniforms(key, _stream(column, first + row), row, room, out[column, row])


@kernel
def fill_normal(key: Words, first: int, out: Floats) -> None:
    room = lanes.new_room(out.shape[2])
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            lanes.normals(key, _stream(column, first + row), row, room, out[column, row])


@kernel
def fill_bernoulli(p: float, key: Words, first: int, out: Floats) -> None:
    """Fill Bernoulli draws, comparing uniforms while they are still in the fastest cache."""
    room = lanes.new_room(out.shape[2])
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            drawn = out[column, row]
            lanes.uniforms(key, _stream(column, first + row), row, room, drawn)
            for subject in range(len(drawn)):
                drawn[subject] = drawn[subject] < p


@kernel
def fill_gamma(key: Words, first: int, out: Floats) -> None:
    """Fill gamma draws. ``out`` holds the shapes on entry."""
    state = np.empty(4, dtype=np.uint64)
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            _start_row(state, key, column, first + row)
            for subject in range(out.shape[2]):
                out[column, row, subject] = random.gamma(state, out[column, row, subject])


@kernel
def fill_poisson(key: Words, first: int, out: Floats) -> None:
    """Fill Poisson draws. ``out`` holds the means on entry; small ones are inverted together."""
    state, work = np.empty(4, dtype=np.uint64), np.empty((3, out.shape[2]))
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            _start_row(state, key, column, first + row)
            counts = out[column, row]
            for subject in range(len(counts)):
                mean = counts[subject]
                if mean <= _MEAN_FOR_INVERSION:
                    work[0, subject], work[1, subject] = random.uniform(state), mean
                    counts[subject] = 0.0
                else:
                    work[0, subject] = work[1, subject] = 0.0
                    counts[subject] = _poisson(state, mean)
            add_inverted(work, counts)


@kernel
def fill_binomial(key: Words, first: int, out: Floats, p: Floats) -> None:
    """Fill binomial draws. ``out`` holds the numbers of trials on entry."""
    state = np.empty(4, dtype=np.uint64)
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            _start_row(state, key, column, first + row)
            for subject in range(out.shape[2]):
                at = column, row, subject
                out[at] = _binomial(state, out[at], p[at])


@kernel
def fill_from_uniforms(law: int, uniforms: Floats, out: Floats, second: Floats) -> None:
    """Each draw has a stream of its own, which a uniform names, so their order does not matter.

    ``law`` is a position in `SEEDED_LAWS`, and ``out`` holds its first argument on entry.
    """
    for at in range(len(out)):
        state = random.new_state(np.uint64(uniforms[at] * 2.0**53))
        if law == 0:
            out[at] = random.gamma(state, out[at])
        elif law == 1:
            out[at] = _poisson(state, out[at])
        else:
            out[at] = _binomial(state, out[at], second[at])


@kernel
def _binomial(state: Words, trials: float, p: float) -> float:
    """Halve the trials at their median order statistic (Knuth 3.4.1), then invert."""
    if math.isnan(trials + p):
        return math.nan
    count = 0.0
    while trials * min(p, 1 - p) > _MEAN_FOR_INVERSION:
        rank = 1 + trials // 2
        below = random.gamma(state, rank)
        median = below / (below + random.gamma(state, trials + 1 - rank))
        if median >= p:
            trials, p = rank - 1, p / median
        else:
            count, trials, p = count + rank, trials - rank, (p - median) / (1 - median)
    rarer = min(p, 1 - p)
    u, mass, successes = random.uniform(state), math.exp(trials * math.log1p(-rarer)), 0.0
    while u >= mass > 0 and successes < trials:
        u -= mass
        successes += 1
        mass *= (trials - successes + 1) / successes * rarer / (1 - rarer)
    return count + (successes if p <= 0.5 else trials - successes)


@kernel
def _poisson(state: Words, mean: float) -> float:
    """Skip ahead by a gamma arrival time (Knuth 3.4.1), then invert."""
    if not mean < math.inf:
        return mean
    count = 0.0
    while mean > _MEAN_FOR_INVERSION:
        arrivals = mean * 7 // 8
        time = random.gamma(state, arrivals)
        if time >= mean:
            return count + _binomial(state, arrivals - 1, mean / time)
        count, mean = count + arrivals, mean - time
    u, mass, events = random.uniform(state), math.exp(-mean), 0.0
    while u >= mass > 0:
        u -= mass
        events += 1
        mass *= mean / events
    return count + events


class KeyedStreams:
    """A stream for each replicate and ``site``, which names a draw's place in the process."""

    def __init__(self, first: int) -> None:
        self.first = first

    def uniform(self, site: Words, shape: Shape) -> Floats:
        return self._standard(fill_uniform, site, shape)

    def normal(self, site: Words, shape: Shape) -> Floats:
        return self._standard(fill_normal, site, shape)

    def exponential(self, site: Words, shape: Shape) -> Floats:
        return -np.log(1 - self.uniform(site, shape))

    def bernoulli(self, site: Words, shape: Shape, p: Floats) -> Floats:
        if np.ndim(p) == 0 and not np.isnan(p):
            return self._standard(partial(fill_bernoulli, float(p)), site, shape)
        return successes(self.uniform(site, shape), p)

    def gamma(self, site: Words, shape: Shape, shapes: Floats) -> Floats:
        return self._transform(fill_gamma, site, shape, shapes)

    def poisson(self, site: Words, shape: Shape, means: Floats) -> Floats:
        return self._transform(fill_poisson, site, shape, means)

    def binomial(self, site: Words, shape: Shape, trials: Floats, p: Floats) -> Floats:
        return self._transform(fill_binomial, site, shape, trials, p)

    def _standard(self, fill: Callable[..., None], site: Words, shape: Shape) -> Floats:
        out = np.empty(shape)
        fill(site, self.first, out.reshape(-1, *shape[-2:]))
        return out

    def _transform(
        self, fill: Callable[..., None], site: Words, shape: Shape, *arguments: Floats
    ) -> Floats:
        arrays = [np.full(shape, argument).reshape(-1, *shape[-2:]) for argument in arguments]
        fill(site, self.first, *arrays)
        return arrays[0].reshape(shape)


class FixedStreams(KeyedStreams):
    """Streams for ``fixed`` draws, in which every replicate has those of replicate 0."""

    def __init__(self) -> None:
        super().__init__(0)

    def _standard(self, fill: Callable[..., None], site: Words, shape: Shape) -> Floats:
        return super()._standard(fill, site, (*shape[:-2], 1, shape[-1])).repeat(shape[-2], -2)

    def _transform(
        self, fill: Callable[..., None], site: Words, shape: Shape, *arguments: Floats
    ) -> Floats:
        out, given = np.empty(shape), [np.broadcast_to(each, shape) for each in arguments]
        for at in range(shape[-2]):
            row = [each[..., at : at + 1, :] for each in given]
            out[..., at : at + 1, :] = super()._transform(fill, site, row[0].shape, *row)
        return out


class SeededStreams(KeyedStreams):
    """A stream for each seed, site and column, for data sets that are known only by their seeds."""

    def __init__(self, seeds: Words) -> None:
        self._seeds = seeds

    def bernoulli(self, site: Words, shape: Shape, p: Floats) -> Floats:
        return successes(self.uniform(site, shape), p)

    def _standard(self, fill: Callable[..., None], site: Words, shape: Shape) -> Floats:
        out, keys = np.empty(shape), self._seeds[:, np.newaxis] ^ site
        _fill_by_seed(keys, fill is fill_normal, out.reshape(-1, *shape[-2:]))
        return out

    def _transform(
        self, fill: Callable[..., None], site: Words, shape: Shape, *arguments: Floats
    ) -> Floats:
        law = (fill_gamma, fill_poisson, fill_binomial).index(fill)
        out, second = (np.full(shape, arguments[at]) for at in (0, -1))
        fill_from_uniforms(law, self.uniform(site, shape).ravel(), out.ravel(), second.ravel())
        return out


@kernel
def _fill_by_seed(keys: Words, is_normal: bool, out: Floats) -> None:
    state = np.empty(4, dtype=np.uint64)
    for column in range(out.shape[0]):
        for row in range(out.shape[1]):
            random.start_stream(state, keys[row], column + 1)
            for at in range(out.shape[2]):
                out[column, row, at] = random.normal(state) if is_normal else random.uniform(state)


def successes(uniforms: Floats, p: Floats) -> Floats:
    """Bernoulli draws, written over the uniforms."""
    drawn = np.less(uniforms, p, out=uniforms)
    absent = np.isnan(p)
    return np.where(absent, np.nan, drawn) if absent.any() else drawn


def stream_fingerprint() -> str:
    """The first draws of a fixed stream. They differ where the random numbers would."""
    streams, site = KeyedStreams(0), stream_key("fingerprint")
    return stream_key(streams.normal(site, (1, 1000)).round(10).tolist()).tobytes().hex()[:16]
