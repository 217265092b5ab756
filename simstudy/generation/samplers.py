"""Each distribution as a transformation of standard draws."""

from collections.abc import Callable
from functools import reduce
from typing import Any, Protocol

import numpy as np

from simstudy.errors import InputError
from simstudy.language.functions import add, logit, multiply
from simstudy.language.values import Value, apply, constant

_TOLERANCE = 1e-8


class Draw(Protocol):
    def __call__(self, kind: str, *arguments: Value, columns: int | None = None) -> Value:
        """From the stream method ``kind``: as wide as the whole draw, or a block of ``columns``.

        With no columns, it is one value a subject.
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
    if span.is_constant and np.any(span.constant < 0):
        raise InputError("uniform's max is below its min")
    if not min.is_constant:  # Used twice, a random limit would be drawn twice.
        return apply(lambda low, high, u: low + (high - low) * u, min, max, draw("uniform"))
    return min if span.equals(0) else add(min, multiply(span, draw("uniform")))


def exponential(draw: Draw, rate: Value | None = None, scale: Value | None = None) -> Value:
    return multiply(_scale(rate, scale), draw("exponential"))


def gamma(draw: Draw, shape: Value, rate: Value | None = None, scale: Value | None = None) -> Value:
    return multiply(_scale(rate, scale), draw("gamma", shape))


def weibull(draw: Draw, shape: Value, scale: Value) -> Value:
    return apply(lambda k, s, u: s * (-np.log(u)) ** (1 / k), shape, scale, draw("uniform"))


def beta(draw: Draw, a: Value, b: Value) -> Value:
    return apply(lambda x, y: x / (x + y), draw("gamma", a), draw("gamma", b))


def chisq(draw: Draw, df: Value, columns: int | None = None) -> Value:
    return multiply(constant(2), draw("gamma", multiply(df, constant(0.5)), columns=columns))


def t(draw: Draw, df: Value) -> Value:
    return apply(lambda z, x, df: z * np.sqrt(df / x), draw("normal"), chisq(draw, df), df)


def categorical(draw: Draw, p: Value) -> Value:
    """1 to K. ``p`` is a list with the K probabilities, which may vary by subject."""
    if p.width is None:
        raise InputError("the probabilities go in a list, as in [0.2, 0.3, 0.5]")

    def choose(p: Any, u: Any) -> Any:
        edges = np.cumsum(p, axis=0)
        _check_total(edges[-1])
        return reduce(np.add, (u >= edge for edge in edges[:-1]), 1 + 0 * u * edges[-1])

    if p.is_constant:
        _check_total(p.constant.sum(axis=0))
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


def _scale(rate: Value | None, scale: Value | None) -> Value:
    return scale or apply(np.divide, constant(1), rate or constant(1))


def _check_total(total: Any) -> None:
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


SAMPLERS: dict[str, Callable[..., Value]] = {
    **{f.__name__: f for f in (normal, uniform, exponential, gamma, weibull, beta, chisq, t)},
    **{f.__name__: f for f in (categorical, mixture, mvnormal, mvt)},
    "bernoulli": lambda draw, p: draw("bernoulli", p),
    "binomial": lambda draw, size, p: draw("binomial", size, p),
    "poisson": lambda draw, mean: draw("poisson", mean),
    "lognormal": lambda draw, meanlog, sdlog: apply(np.exp, normal(draw, meanlog, sdlog)),
    "logistic": lambda draw, location, scale: add(
        location, multiply(scale, apply(logit, draw("uniform")))
    ),
}
