"""Standard draws for a run of replicates, from simstudy's streams or from R's."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from simstudy.generation import kernels
from simstudy.language.values import Shape
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.random import stream_key


class Streams(Protocol):
    """``site`` names the draw's place in the process; ``shape`` has the real replicate count."""

    def uniform(self, site: Words, shape: Shape) -> Floats: ...
    def normal(self, site: Words, shape: Shape) -> Floats: ...
    def exponential(self, site: Words, shape: Shape) -> Floats: ...
    def bernoulli(self, site: Words, shape: Shape, p: Floats) -> Floats: ...


class KeyedStreams:
    """A stream for each site and replicate."""

    def __init__(self, first: int) -> None:
        self.first = first

    def uniform(self, site: Words, shape: Shape) -> Floats:
        return self._standard(kernels.fill_uniform, site, shape)

    def normal(self, site: Words, shape: Shape) -> Floats:
        return self._standard(kernels.fill_normal, site, shape)

    def exponential(self, site: Words, shape: Shape) -> Floats:
        return -np.log(1 - self.uniform(site, shape))

    def bernoulli(self, site: Words, shape: Shape, p: Floats) -> Floats:
        u = self.uniform(site, shape)
        drawn = np.less(u, p, out=u)
        absent = np.isnan(p)
        return np.where(absent, np.nan, drawn) if absent.any() else drawn

    def gamma(self, site: Words, shape: Shape, shapes: Floats) -> Floats:
        return self._transform(kernels.fill_gamma, site, shape, shapes)

    def poisson(self, site: Words, shape: Shape, means: Floats) -> Floats:
        return self._transform(kernels.fill_poisson, site, shape, means)

    def binomial(self, site: Words, shape: Shape, trials: Floats, p: Floats) -> Floats:
        return self._transform(kernels.fill_binomial, site, shape, trials, p)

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


class RStreamsInOrder:
    """One stream a replicate, which every draw continues. A block is drawn column by column."""

    def __init__(self, seed: int, first: int, count: int) -> None:
        from simstudy.generation.r_stream import RStreams

        self._streams = RStreams(seed, first, count)

    def uniform(self, site: Words, shape: Shape) -> Floats:
        return _by_column(self._streams.uniform, shape)

    def normal(self, site: Words, shape: Shape) -> Floats:
        return _by_column(self._streams.standard_normal, shape)

    def exponential(self, site: Words, shape: Shape) -> Floats:
        return _by_column(self._streams.standard_exponential, shape)

    def bernoulli(self, site: Words, shape: Shape, p: Floats) -> Floats:
        columns = iter(np.broadcast_to(p, shape).reshape(-1, *shape[-2:]))
        return _by_column(lambda size: self._streams.bernoulli(next(columns), size), shape)


def stream_fingerprint() -> str:
    """The first draws of a fixed stream. They differ where the random numbers would."""
    streams, site = KeyedStreams(0), stream_key("fingerprint")
    return stream_key(streams.normal(site, (1, 1000)).round(10).tolist()).tobytes().hex()[:16]


def _by_column(draw: Callable[[int], Floats], shape: Shape) -> Floats:
    return (
        draw(shape[1]) if len(shape) == 2 else np.stack([draw(shape[2]) for _ in range(shape[0])])
    )
