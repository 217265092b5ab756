"""Each distribution as R draws it. What is certain or missing takes nothing from the stream."""

from collections.abc import Callable
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.r import laws
from simstudy.generation.r.stream import RStreams
from simstudy.generation.samplers import Draw, check_order, check_total, odds_of_failure, scale_of
from simstudy.language.calls.functions import logit
from simstudy.language.values import Shape, Value, apply, constant
from simstudy.numerics.arrays import Booleans, Floats

_MOST_CATEGORIES = 200
"""The most categories for which R's ``sample`` uses the method that is matched here."""
_MOST_TRIALS = 2**31 - 2


class RDraws:
    """R's draws: one stream a replicate, which every draw continues, a column at a time."""

    def __init__(self, seed: int, first: int, count: int) -> None:
        self._streams = RStreams(seed, first, count)

    @property
    def has_skipped_rows(self) -> bool:
        return self._streams.has_skipped_rows

    def draw(self, kind: str, shape: Shape, present: Booleans | None, *given: Floats) -> Floats:
        if len(shape) == 3:
            columns = (
                [each[at % len(each)] if np.ndim(each) == 3 else each for each in given]
                for at in range(shape[0])
            )
            return np.stack([self.draw(kind, shape[1:], present, *column) for column in columns])
        if present is not None:
            given = np.where(present, given[0], np.nan), *given[1:]
        if kind in laws.LAWS:
            out, second = np.full(shape, given[0]), np.full(shape, given[-1])
            laws.fill(laws.LAWS.index(kind), self._streams.states, out, second)
            return out
        return getattr(self, f"_{kind}")(shape[1], *given)

    def _normal(self, size: int, mean: Floats, sd: Floats) -> Floats:
        drawn = self._streams.standard_normal(size, np.isfinite(mean) & (sd > 0))
        if np.ndim(sd) or sd != 1:
            drawn *= sd
        if np.ndim(mean) or mean != 0:
            drawn += mean
        return drawn

    def _uniform(self, size: int, low: Floats, high: Floats) -> Floats:
        return low + (high - low) * self._streams.uniform(size, np.abs(high - low) > 0)

    def _exponential(self, size: int, scale: Floats) -> Floats:
        return scale * self._streams.standard_exponential(size, scale > 0)

    def _weibull(self, size: int, shape: Floats, scale: Floats) -> Floats:
        return scale * (-np.log(self._streams.uniform(size, shape + scale > 0))) ** (1 / shape)

    def _logistic(self, size: int, location: Floats, scale: Floats) -> Floats:
        u = self._streams.uniform(size, np.isfinite(location + scale))
        return location + scale * logit(u)

    def _cauchy(self, size: int, location: Floats, scale: Floats) -> Floats:
        u = self._streams.uniform(size, np.isfinite(location + scale))
        return location + scale * np.tan(np.pi * u)

    def _bernoulli(self, size: int, p: Floats) -> Floats:
        return self._streams.bernoulli(p, size)

    def _integers(self, size: int, low: Floats, high: Floats) -> Floats:
        check_order(low, high, "the high of integers is below its low")
        return low + self._streams.index(high - low + 1, size)


def _binomial(draw: Draw, size: Value, p: Value) -> Value:
    def checked(size: Any) -> Any:
        if np.any(size > _MOST_TRIALS):
            raise InputError(f"rng: r matches binomial up to a size of {_MOST_TRIALS:,}")
        return size + 0.0

    return draw("binomial", apply(checked, size), p)


def _categorical(draw: Draw, p: Value) -> Value:
    """``sample(K, n, replace = TRUE, prob = p)``, which tries the likeliest first."""
    if not p.is_constant or p.shape[1:] != (1, 1) or p.shape[0] > _MOST_CATEGORIES:
        raise InputError(
            f"under rng: r, categorical takes one list of up to {_MOST_CATEGORIES} probabilities "
            "for all rows, as R's sample does"
        )
    check_total(p.constant.sum(axis=0))
    shares = p.constant.ravel() / sum(p.constant.ravel().tolist())
    order = np.array(_descending_by_heapsort(shares.tolist()))
    edges = np.cumsum(shares[order])[:-1]
    u = draw("uniform", constant(0), constant(1))
    return apply(lambda u: order[np.searchsorted(edges, u)] + 1 + 0 * u, u)


def _descending_by_heapsort(values: list[float]) -> list[int]:
    """The positions of the values. Ties fall as in R only with this very sort."""
    heap = list(range(len(values)))

    def sink(at: int, stop: int) -> None:
        while (child := 2 * at + 1) < stop:
            child += child + 1 < stop and values[heap[child]] > values[heap[child + 1]]
            if values[heap[at]] <= values[heap[child]]:
                return
            heap[at], heap[child], at = heap[child], heap[at], child

    for at in reversed(range(len(heap) // 2)):
        sink(at, len(heap))
    for stop in reversed(range(1, len(heap))):
        heap[0], heap[stop] = heap[stop], heap[0]
        sink(0, stop)
    return heap


def _normal(draw: Draw, mean: Value, sd: Value | None = None, var: Value | None = None) -> Value:
    return draw("normal", mean, sd or apply(np.sqrt, var or constant(1)))


def _uniform(draw: Draw, min: Value, max: Value) -> Value:
    if min.is_constant and max.is_constant:
        check_order(min.constant, max.constant, "uniform's max is below its min")
    return draw("uniform", min, max)


def _as_it_is(kind: str) -> Callable[..., Value]:
    return lambda draw, **arguments: draw(kind, *arguments.values())


_AS_THEY_ARE = (
    "weibull",
    "logistic",
    "cauchy",
    "bernoulli",
    "integers",
    "poisson",
    "beta",
    "t",
    "f",
)

R_SAMPLERS: dict[str, Callable[..., Value]] = {
    **{kind: _as_it_is(kind) for kind in _AS_THEY_ARE},
    "normal": _normal,
    "uniform": _uniform,
    "binomial": _binomial,
    "categorical": _categorical,
    "negative_binomial": lambda draw, size, **given: draw(
        "negative_binomial", size, odds_of_failure(size, **given)
    ),
    "lognormal": lambda draw, meanlog, sdlog: apply(np.exp, draw("normal", meanlog, sdlog)),
    "exponential": lambda draw, **given: draw("exponential", scale_of(**given)),
    "gamma": lambda draw, shape, **given: draw("gamma", shape, scale_of(**given)),
    "chisq": lambda draw, df: draw("gamma", apply(np.divide, df, constant(2)), constant(2)),
}
