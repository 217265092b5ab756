"""Standard draws for a run of replicates, from simstudy's own streams."""

from collections.abc import Callable
from functools import partial

import numpy as np

from simstudy.generation.draws import kernels
from simstudy.language.values import Shape
from simstudy.numerics.arrays import Floats, Words
from simstudy.numerics.draws.random import stream_key


class KeyedStreams:
    """A stream for each replicate and ``site``, which names a draw's place in the process."""

    def __init__(self, first: int) -> None:
        self.first = first

    def uniform(self, site: Words, shape: Shape) -> Floats:
        return self._standard(kernels.fill_uniform, site, shape)

    def normal(self, site: Words, shape: Shape) -> Floats:
        return self._standard(kernels.fill_normal, site, shape)

    def exponential(self, site: Words, shape: Shape) -> Floats:
        return -np.log(1 - self.uniform(site, shape))

    def bernoulli(self, site: Words, shape: Shape, p: Floats) -> Floats:
        if np.ndim(p) == 0 and not np.isnan(p):
            return self._standard(partial(kernels.fill_bernoulli, float(p)), site, shape)
        return successes(self.uniform(site, shape), p)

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


class FixedStreams(KeyedStreams):
    """Every replicate has the streams of replicate 0."""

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


def successes(uniforms: Floats, p: Floats) -> Floats:
    """Bernoulli draws, written over the uniforms."""
    drawn = np.less(uniforms, p, out=uniforms)
    absent = np.isnan(p)
    return np.where(absent, np.nan, drawn) if absent.any() else drawn


def stream_fingerprint() -> str:
    """The first draws of a fixed stream. They differ where the random numbers would."""
    streams, site = KeyedStreams(0), stream_key("fingerprint")
    return stream_key(streams.normal(site, (1, 1000)).round(10).tolist()).tobytes().hex()[:16]
