"""Each distribution as a transformation of standard draws, and ``shuffle`` and ``assign``."""

import copy
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from operator import itemgetter
from typing import Any, Protocol

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Tile
from simstudy.language.calls.distributions import DISCRETE, gompertz_time, law_function
from simstudy.language.calls.functions import add, logit, multiply
from simstudy.language.calls.lookups import one_a_group
from simstudy.language.rows import by_column
from simstudy.language.values import REPLICATES, RowAxis, Value, apply, constant
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups, plain, take
from simstudy.numerics.jit import kernel

_TOLERANCE = 1e-8
_SHAPE_THAT_NEVER_UNDERFLOWS = 0.05
"""The least safe shape. A gamma draw underflows with a chance of about exp(-745 shape)."""
_LOG_OF_LEAST_FLOAT = -745.0
_MOST_TABULATED = 100_000


class Draw(Protocol):
    """A source of standard draws, for the sampler of one distribution."""

    def __call__(self, kind: str, *arguments: Value, columns: int | None = None) -> Value:
        """Draws from the stream method ``kind``: as wide as the whole draw, or ``columns`` wide.

        With no columns, it is one value a row.
        """


def normal(draw: Draw, mean: Value, sd: Value | None = None, var: Value | None = None) -> Value:
    if sd is None:
        assert var is not None
        sd = apply(np.sqrt, var)
    if sd.equals(0):  # R takes nothing from its stream for these.
        return mean
    return add(mean, multiply(sd, draw("normal")))


def uniform(draw: Draw, min: Value, max: Value) -> Value:
    span = apply(np.subtract, max, min)
    if span.is_constant:
        check_order(0, span.constant, "uniform's max is below its min")
    if not min.is_constant:  # Used twice, a random limit would be drawn twice.
        return apply(lambda low, high, u: low + (high - low) * u, min, max, draw("uniform"))
    return min if span.equals(0) else add(min, multiply(span, draw("uniform")))


def exponential(draw: Draw, rate: Value | None = None, scale: Value | None = None) -> Value:
    return multiply(scale_of(rate, scale), draw("exponential"))


def gamma(draw: Draw, shape: Value, rate: Value | None = None, scale: Value | None = None) -> Value:
    return multiply(scale_of(rate, scale), draw("gamma", shape))


def weibull(draw: Draw, shape: Value, scale: Value) -> Value:
    return apply(lambda k, s, u: s * (-np.log(u)) ** (1 / k), shape, scale, draw("uniform"))


def integers(draw: Draw, low: Value, high: Value) -> Value:
    def choose(low: Any, high: Any, u: Any) -> Any:
        check_order(low, high, "the high of integers is below its low")
        return low + np.floor(u * (high - low + 1))

    if low.is_constant and high.is_constant:
        choose(low.constant, high.constant, 0)
    return apply(choose, low, high, draw("uniform"))


def negative_binomial(draw: Draw, size: Value, **given: Value) -> Value:
    return draw("poisson", multiply(odds_of_failure(size, **given), draw("gamma", size)))


def odds_of_failure(size: Value, p: Value | None = None, mu: Value | None = None) -> Value:
    """The scale of the gamma that makes a Poisson negative binomial."""
    if p is not None:
        return apply(lambda p: _finite_ratio(1 - p, p), p)
    return apply(_finite_ratio, mu or constant(0), size)


def _finite_ratio(numerator: Any, denominator: Any) -> Any:
    """A ratio that is kept finite, so that its product with a draw of 0 is a number."""
    return np.minimum(numerator / denominator, 1e308)


def gompertz(draw: Draw, shape: Value, rate: Value) -> Value:
    return apply(gompertz_time, draw("exponential"), shape, rate)


def beta(draw: Draw, a: Value, b: Value) -> Value:
    return _of_two_gammas(draw, a, b, lambda x, y: x / (x + y))


def f(draw: Draw, df1: Value, df2: Value) -> Value:
    a, b = (multiply(df, constant(0.5)) for df in (df1, df2))
    return apply(lambda x, a, b: x / a * b, _of_two_gammas(draw, a, b, np.divide), a, b)


def _of_two_gammas(draw: Draw, a: Value, b: Value, ratio: Callable[[Any, Any], Any]) -> Value:
    """A ``ratio`` of two gamma draws. It needs only x/y, which is defined though they underflow."""
    x, y = draw("gamma", a), draw("gamma", b)
    if all(s.is_constant and np.all(s.constant > _SHAPE_THAT_NEVER_UNDERFLOWS) for s in (a, b)):
        return apply(ratio, x, y)

    def with_fresh_logs(x: Any, y: Any, a: Any, b: Any, first: Any, second: Any) -> Any:
        """The ratio, with the log of each tiny draw redrawn as its limit minus an exponential."""
        if not (vanished := (x == 0) | (y == 0)).any():
            return ratio(x, y)
        logs = np.maximum(np.log([x, y]), _LOG_OF_LEAST_FLOAT)
        short_x, short_y = np.where(x == 0, first / a, 0), np.where(y == 0, second / b, 0)
        log = logs[0] - logs[1] + np.minimum(short_y, 1e308) - np.minimum(short_x, 1e308)
        x, y = np.where(vanished, np.exp(np.minimum([log, -log], 0)), [x, y])
        return ratio(x, y)

    return apply(with_fresh_logs, x, y, a, b, draw("exponential"), draw("exponential"))


def chisq(draw: Draw, df: Value, columns: int | None = None) -> Value:
    return multiply(constant(2), draw("gamma", multiply(df, constant(0.5)), columns=columns))


def t(draw: Draw, df: Value) -> Value:
    return apply(lambda z, x, df: z * np.sqrt(df / x), draw("normal"), chisq(draw, df), df)


def categorical(draw: Draw, p: Value) -> Value:
    """A draw from 1 to K. ``p`` lists the K probabilities, which may vary by row."""
    if p.width is None:
        raise InputError("the probabilities go in a list, as in [0.2, 0.3, 0.5]")

    def choose(p: Any, u: Any) -> Any:
        edges = np.cumsum(p, axis=0)
        check_total(edges[-1])
        return reduce(np.add, (u >= edge for edge in edges[:-1]), 1 + 0 * u * edges[-1])

    if p.is_constant:
        check_total(p.constant.sum(axis=0))
    u = draw("uniform")
    return apply(choose, p, u, shape=u.shape)


def mixture(draw: Draw, weights: Value, components: list[Value]) -> Value:
    if weights.width != len(components):
        raise InputError(f"mixture needs a list of {len(components)} weights, one a component")

    def choose(choice: Any, *drawn: Any) -> Any:
        return np.select([choice == k for k in range(1, len(drawn) + 1)], drawn, np.nan)

    return apply(choose, categorical(draw, weights), *components)


def mvnormal(draw: Draw, mean: Value, cov: Value) -> Value:
    root = _matrix_root(cov)

    def correlate(z: Any) -> Any:
        # Term by term: a matrix product's rounding depends on how many replicates it is given.
        out = np.zeros_like(z)
        for row, position in zip(*np.nonzero(root), strict=True):
            out[row] += root[row, position] * z[position]
        return out

    return add(mean, apply(correlate, draw("normal", columns=len(root))))


def mvt(draw: Draw, mean: Value, scale: Value, df: Value) -> Value:
    stretch = apply(lambda x, df: np.sqrt(df / x), chisq(draw, df, columns=0), df)
    return add(mean, multiply(mvnormal(draw, constant(0), scale), stretch))


def truncated(
    draw: Draw, law: str, low: Value, high: Value, arguments: Mapping[str, Value]
) -> Value:
    """A truncated draw, by inversion in the tail that keeps the digits. Limits are included."""

    def invert(u: Any, low: Any, high: Any, *given: Any) -> Any:
        at: Any = partial(law_function, law, **dict(zip(arguments, given, strict=True)))
        if law in DISCRETE:
            low, high = np.ceil(low), np.floor(high)
        below = low - (law in DISCRETE)
        in_lower_tail = ~(at("cdf", below) > 0.5)
        drawn: Any = np.nan
        for lower in map(bool, np.unique(in_lower_tail)):
            start, end = at("cdf", below, lower), at("cdf", high, lower)
            if np.any((in_lower_tail == lower) & ((end <= start) if lower else (end >= start))):
                raise InputError(f"this {law} has no probability between the limits of truncated")
            if law in DISCRETE and np.size(start + end) == 1:
                least = np.maximum(low, at("quantile", 1e-17 * (end if lower else 1 - start)))
                most = np.minimum(
                    high, at("quantile", 1e-15 * (1 - start if lower else start), False)
                )
                if (most - least < _MOST_TABULATED).all():  # SciPy's quantiles of counts are slow.
                    total = np.cumsum(at("pdf", np.arange(least.item(), most.item() + 1)))
                    return least + np.searchsorted(total[:-1], u * total[-1], side="right")
            quantiles = at("quantile", start + u * (end - start), lower)
            drawn = np.where(in_lower_tail == lower, quantiles, drawn)
        return np.clip(drawn, low, high)

    given = [low, high, *arguments.values()]
    return apply(invert, draw("uniform"), *map(_without_padding, given))


def _without_padding(value: Value) -> Value:
    if value.is_constant or not value.has_rows:
        return value
    return Value(value.shape, lambda tile: tile.masked(value.compute(tile)))


def check_order(low: Any, high: Any, complaint: str) -> None:
    if np.any(high < low):
        raise InputError(complaint)


def scale_of(rate: Value | None = None, scale: Value | None = None) -> Value:
    return scale or apply(np.divide, constant(1), rate or constant(1))


def check_total(total: Any) -> None:
    if (wrong := np.abs(total - 1) > _TOLERANCE).any():
        raise InputError(f"the probabilities add up to {total[wrong][0]:g}, not 1")


def _matrix_root(cov: Value) -> Any:
    """Cholesky's factor, allowing a singular matrix such as a correlation of 1."""
    if not cov.is_constant or cov.shape[2:] != (1, 1) or cov.shape[0] != cov.shape[1]:
        raise InputError("the matrix must be square and the same for all, as in [[1, r], [r, 1]]")
    matrix = cov.constant[:, :, 0, 0]
    if not np.isfinite(matrix).all() or not np.allclose(matrix, matrix.T, rtol=_TOLERANCE, atol=0):
        raise InputError("the matrix must be finite and symmetric")
    root, rest = np.zeros_like(matrix), matrix.copy()
    for at in range(len(matrix)):
        if rest[at, at] > 1e-12 * matrix[at, at]:
            root[at:, at] = rest[at:, at] / np.sqrt(rest[at, at])
            rest -= np.outer(root[:, at], root[:, at])
    if (np.abs(rest) > _TOLERANCE * np.sqrt(np.abs(np.outer(*[matrix.diagonal()] * 2)))).any():
        raise InputError("the matrix is not positive semi-definite, so no such variables exist")
    return root


def _shifted_and_scaled(standard: Callable[[Any], Any]) -> Callable[..., Value]:
    """A location-scale sampler. ``standard`` turns a uniform into a standardised draw."""
    return lambda draw, location, scale: add(
        location, multiply(scale, apply(standard, draw("uniform")))
    )


SAMPLERS: dict[str, Callable[..., Value]] = {
    **{law.__name__: law for law in (normal, uniform, exponential, gamma, weibull, gompertz)},
    **{law.__name__: law for law in (beta, chisq, t, f, integers, negative_binomial)},
    **{law.__name__: law for law in (categorical, mixture, mvnormal, mvt)},
    "bernoulli": lambda draw, p: draw("bernoulli", p),
    "binomial": lambda draw, size, p: draw("binomial", size, p),
    "poisson": lambda draw, mean: draw("poisson", mean),
    "lognormal": lambda draw, meanlog, sdlog: apply(np.exp, normal(draw, meanlog, sdlog)),
    "logistic": _shifted_and_scaled(logit),
    "cauchy": _shifted_and_scaled(lambda u: np.tan(np.pi * (u - 0.5))),
    "laplace": _shifted_and_scaled(lambda u: np.copysign(np.log1p(-(2 * u % 1)), u - 0.5)),
}


_ROUNDING = 1e-9
_VARIES = "the probability of assign varies within a block; name the blocks with by="


class GroupPermutation:
    """One random order of the rows in each group that ``keys`` make.

    ``sample`` gives a column of draws from a distribution's name and arguments.
    """

    def __init__(
        self, keys: Sequence[Value], sample: Callable[..., Value], row_axis: RowAxis, is_r: bool
    ) -> None:
        self._keys, self._sample, self._is_r = keys, sample, is_r
        self._shape = REPLICATES, row_axis
        if is_r:
            self._choices = sample("integers", low=constant(0), high=self._given("last"))
        else:
            self._choices = sample("uniform", min=constant(0), max=constant(1))

    def shuffled(self, values: Value) -> Value:
        """The values in the random order. The columns of a block move together."""
        if len(values.shape) > 3 or (values.width and not values.has_rows):
            raise InputError("shuffle takes a variable; for a list w, write shuffle(w[subject()])")

        def compute(tile: Tile) -> Floats:
            return self._permuted(tile, values.compute(tile), self._groups(tile))

        return Value((*values.shape[:-2], *self._shape), compute)

    def assigned(self, p: Value) -> Value:
        """Each row's arm: 0 or 1 for one probability, and 1, 2, ... for a list of them.

        A group's rows are laid evenly over (0, 1) from a random start, and then shuffled. So each
        count is n p rounded up or down, and every row has exactly the stated probabilities.
        """
        if len(p.shape) > 3:
            raise InputError("assign takes one probability, or a list such as [0.25, 0.25, 0.5]")
        if p.is_constant and p.width:
            check_total(p.constant.sum(axis=0))
        start = self._sample("uniform", min=self._given("low"), max=self._given("high"))

        def compute(tile: Tile) -> Floats:
            shares, groups = np.atleast_2d(p.compute(tile)), self._groups(tile)
            if p.has_rows:
                shares = by_column(lambda x: one_a_group(groups, x, _VARIES), shares)
            edges = shares.cumsum(axis=0) if p.width else np.stack([1 - shares, 1 + 0 * shares])
            check_total(edges[-1])
            counts = groups.sizes * edges
            # Where the counts are whole, no start is drawn, as in R's sample.
            leeway = 0.5 * (np.abs(counts - np.round(counts)) > _ROUNDING).any(axis=0)
            offsets = 0.5
            if leeway.any():
                each = _holding(tile.one_for_each(groups), low=0.5 - leeway, high=0.5 + leeway)
                offsets = start.compute(each)
            places = groups.running_sums(np.ones((1, 1))) - 1
            arms = bool(p.width) + groups.spread(0 * counts[-1])  # Missing where p is.
            for count in counts[:-1]:
                arms = arms + (places >= groups.spread(count - offsets))
            return self._permuted(tile, arms, groups)

        return Value(self._shape, compute)

    def _given(self, name: str) -> Value:
        return Value(self._shape, itemgetter(name))

    def _groups(self, tile: Tile) -> Groups:
        return tile.groups([key.compute(tile) for key in self._keys])

    def _permuted(self, tile: Tile, values: Floats, groups: Groups) -> Floats:
        if self._is_r:
            later = groups.spread(groups.sizes) - groups.running_sums(np.ones((1, 1)))
            tile = _holding(copy.copy(tile), last=take(later, groups.members))
        choices, pool = plain(self._choices.compute(tile), tile.length), np.empty(tile.length)

        def deal(column: Floats) -> Floats:
            out = np.empty((tile.count, tile.length))
            if not groups.is_whole:
                out.fill(np.nan)
            column = plain(column, tile.length)
            _permute(groups.members, groups.starts, choices, self._is_r, column, pool, out)
            return out

        return by_column(deal, values)


def _holding(tile: Tile, **values: Floats) -> Tile:
    shape = tile.count, tile.length
    tile.variables = {name: np.broadcast_to(each, shape) for name, each in values.items()}
    return tile


@kernel
def _permute(
    members: Integers,
    starts: Integers,
    choices: Floats,
    are_positions: bool,
    values: Floats,
    pool: Floats,
    out: Floats,
) -> None:
    """Each row takes one of the values that are left, and the last of these moves into the gap.

    ``choices`` are positions among those left, or else uniforms.
    """
    for replicate in range(len(out)):
        edges, x = starts[replicate % len(starts)], values[replicate % len(values)]
        dealt = out[replicate]
        for group in range(len(edges) - 1):
            rows = members[replicate % len(members), edges[group] : edges[group + 1]]
            choice = choices[replicate % len(choices), edges[group] :]
            for at in range(len(rows)):
                pool[at] = x[np.uint64(rows[at])]
            for at in range(len(rows)):
                left = len(rows) - at
                chosen = np.uint64(int(choice[at] * (1 if are_positions else left)))
                dealt[np.uint64(rows[at])] = pool[chosen]
                pool[chosen] = pool[np.uint64(left - 1)]
