"""Integrals and roots of an expression in one variable, for all data sets or rows at once.

Each data set or row takes its own steps, so that its result does not depend on the others.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from simstudy.errors import InputError
from simstudy.language.calls.registry import (
    UNKNOWN,
    Argument,
    Bound,
    Compiling,
    Function,
    draws,
    function_of,
    register,
)
from simstudy.language.rows import Rows, as_rows
from simstudy.language.syntax import (
    OVER_A_DUMMY,
    Call,
    Dummy,
    Name,
    Node,
    calls_in,
    canonical,
    walk,
)
from simstudy.language.values import REPLICATES, Shape, Value, constant
from simstudy.numerics.arrays import Floats

Curve = Callable[[Floats], Floats]

_DUMMIES: ContextVar[Mapping[str, tuple[Shape, Any]]] = ContextVar(
    "dummies", default=MappingProxyType({})
)
_TOLERANCE, _MOST_PANELS, _MOST_TRIES = 1e-10, 1000, 200


def dummy_value(name: str) -> Value:
    """The variable of the integral or equation that is being worked out."""
    shape, _ = _DUMMIES.get().get(name, ((REPLICATES, 1), None))
    return Value(shape, lambda context: _DUMMIES.get()[name][1])


@contextmanager
def _setting(name: str, shape: Shape, values: Any = None) -> Iterator[None]:
    token = _DUMMIES.set({**_DUMMIES.get(), name: (shape, values)})
    try:
        yield
    finally:
        _DUMMIES.reset(token)


def _build(
    method: Callable[..., Floats], compiler: Compiling, function: Function, bound: Bound
) -> Value:
    node, x, name = bound["expression"], bound["x"], function.name
    if not isinstance(x, Dummy):
        raise InputError(f"write {name}(expression, x, low, high), with a plain name for x")
    if draws(node):
        raise InputError(f"the expression of {name} cannot draw random numbers")
    others = [
        compiler.compile(each) for key, each in bound.items() if key not in ("expression", "x")
    ]
    if method is _root and any(each.equals(np.inf) or each.equals(-np.inf) for each in others):
        raise InputError("an equation is solved between finite limits")
    shape: Shape = (REPLICATES, 1)
    with _setting(x.name, shape):
        body = compiler.compile(node)
    if any(each.width for each in (body, *others)):
        raise InputError(f"{name} takes numbers or variables, and not lists or blocks")
    around = [function_of(call) for call in calls_in(node) if x in walk(call)]
    if has_rows := any(each.has_rows for each in (body, *others)):
        if any(each.across_rows or each.regroups for each in around) and _reads_rows(
            node, x, compiler
        ):
            raise InputError(f"{x.name} differs by row here, so no statistic or lag can take it")
        with _setting(x.name, shape := (REPLICATES, compiler.row_axis)):
            body = compiler.compile(node)
    # Fitted values and sorted columns are kept with the rows, but hold for one value of x only.
    must_forget = any(
        each is UNKNOWN or (each.across_rows and not each.is_moment) for each in around
    )

    @np.errstate(all="ignore")
    def compute(context: Any) -> Floats:
        rows = as_rows(context)
        size = rows.count, rows.length if has_rows else 1

        def curve(at: Floats) -> Floats:
            with _setting(x.name, shape, at), rows.forgetting(must_forget):
                return np.broadcast_to(body.compute(context), size)

        given = (np.broadcast_to(each.compute(context), size) for each in others)
        return method(curve, *(rows.masked(each) if has_rows else each for each in given))

    whole = Call(name, tuple(bound.values()))
    if has_rows or not _is_constant(whole, compiler):
        return Value(shape, compute)
    if np.isnan(found := compute(Rows({}, count=1, length=1)).item()):
        raise InputError(f"{canonical(whole)} has no value that can be found")
    return constant(found)


def _reads_rows(node: Node, x: Dummy, compiler: Compiling) -> bool:
    """Whether x stands in a statistic of rows, and not only in one across a list."""
    calls = (call for call in calls_in(node) if x in walk(call))
    across = (call for call in calls if function_of(call).across_rows or function_of(call).regroups)
    return any(call.keywords or not compiler.compile(call.operands[0]).width for call in across)


def _is_constant(node: Node, compiler: Compiling, own: tuple[Node, ...] = ()) -> bool:
    if isinstance(node, Dummy):
        return node in own
    if isinstance(node, Call) and node.function in OVER_A_DUMMY:
        own = (*own, *node.operands[1:2])
    elif not any(isinstance(part, Dummy) for part in walk(node)):
        try:
            return compiler.compile(node).is_constant
        except InputError:  # It is a label or a fit, which has a meaning only in its place.
            return False
    return not isinstance(node, Name) and all(_is_constant(x, compiler, own) for x in node.operands)


@cache
def _rules() -> tuple[Floats, Floats]:
    """Fejér's 15 points on (0, 1), and five rows of weights.

    Three are the rules with all, 7 and 8 of the points. Two extrapolate to the ends.
    """
    points = -np.cos(np.pi * np.arange(1, 16) / 16)
    weights = np.zeros((5, 15))
    for row, used in zip(
        weights[:3], (slice(None), slice(1, None, 2), slice(0, None, 2)), strict=True
    ):
        basis = legvander(points[used], len(points[used]) - 1)
        row[used] = np.linalg.inv(basis)[0]
    weights[3:] = legvander([-1, 1], 14) @ np.linalg.inv(legvander(points, 14))
    return (points + 1) / 2, weights


def _integral(curve: Curve, low: Floats, high: Floats) -> Floats:
    """The integral, by panels across (0, 1) mapped to the range. A rough one is tried smaller."""
    sign, low, high = np.sign(high - low), np.minimum(low, high), np.maximum(low, high)
    is_finite, is_open = np.isfinite(high - low), np.isinf(low) & np.isinf(high)

    def integrand(t: Floats) -> Floats:
        # The map is flat at both ends, which tames a density that is infinite there.
        u, rest, slope = t * t * (3 - 2 * t), (1 - t) ** 2 * (1 + 2 * t), 6 * t * (1 - t)
        x, stretch = low + (high - low) * u, high - low
        if not is_finite.all():
            up, down = np.isinf(high), np.isinf(low)
            origin = np.where(is_open, 0, np.where(up, low, high))
            x = np.where(is_finite, x, origin + up * u / rest - down * rest / u)
            stretch = np.where(is_finite, stretch, up / rest**2 + down / u**2)
        return curve(x) * stretch * slope

    def panel(start: Floats, width: Floats) -> tuple[Floats, Floats, Floats]:
        sums, size = np.zeros((5, *low.shape)), np.zeros(low.shape)
        for point, weights in zip(_rules()[0], _rules()[1].T, strict=True):
            values = width * integrand(start + width * point)
            sums += weights[:, None, None] * values
            size += weights[0] * np.abs(values)
        error = np.abs(sums[1:3] - sums[0]).max(axis=0)
        for edge, expected in zip((start, start + width), sums[3:], strict=True):
            # A jump beyond the outermost point shows only at the edge.
            is_inside = (edge > 0) & (edge < 1 - 1e-15)
            surprise = width * integrand(np.where(is_inside, edge, start + width / 2)) - expected
            error = np.maximum(error, np.where(is_inside, np.abs(surprise) / 100, 0))
        return sums[0], error, size

    total, start, width = np.zeros(low.shape), np.zeros(low.shape), np.full(low.shape, 1 / 16)
    going, scale = low < high, np.nan_to_num(panel(total, total + 1)[2], posinf=0)
    for _ in range(_MOST_PANELS):
        if not going.any():
            break
        value, error, size = panel(start, width)
        allowed = _TOLERANCE * np.maximum(scale, 100 * size)
        taken, is_lost = (
            going & (error <= allowed),
            going & (~np.isfinite(value) | (width < 1e-100)),
        )
        total = np.where(is_lost, np.nan, total + np.where(taken, value, 0))
        going &= ~is_lost & ~(taken & (width >= 1 - start))
        start, scale = start + width * (taken & going), np.maximum(scale, np.abs(total))
        factor = np.clip(0.8 * np.nan_to_num(allowed / error, nan=np.inf) ** (1 / 9), 0.3, 3)
        width = np.minimum(np.minimum(width * factor, 1 / 8), 1 - start)
    return np.where(going, np.nan, np.where(low == high, 0.0, sign * total))


def _root(curve: Curve, low: Floats, high: Floats, nearest: Any = 0) -> Floats:
    """Chandrupatla's (1997) method. A jump across zero is a root, and a pole is none."""
    a, b, fa, fb = low, high, curve(low), curve(high)
    worst, span = np.maximum(np.abs(fa), np.abs(fb)), np.abs(high - low)
    is_usable = (low <= high) & np.isfinite(span) & ~np.isnan(worst)
    found = np.where(np.abs(fa) <= np.abs(fb), a, b)
    found = np.where(is_usable & ((nearest != 0) | (fa == 0) | (fb == 0)), found, np.nan)
    going, share = is_usable & (np.sign(fa) * np.sign(fb) < 0), np.full(low.shape, 0.5)
    for _ in range(_MOST_TRIES):
        if not going.any():
            break
        fx = curve(x := np.where(going, a + share * (b - a), a))
        is_same = np.sign(fx) == np.sign(fa)
        c, fc = np.where(is_same, a, b), np.where(is_same, fa, fb)
        a, fa, b, fb = x, fx, np.where(is_same, b, a), np.where(is_same, fb, fa)
        least = (1e-14 * np.abs(a) + 1e-26 * span) / np.abs(b - a)
        ends = going & ((least > 0.5) | (fa == 0) | np.isnan(fa))
        found = np.where(ends, np.where(np.abs(fa) <= worst, a, np.nan), found)
        going &= ~ends
        xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
        curved = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (
            fc - fb
        )
        share = np.clip(
            np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), curved, 0.5), least, 1 - least
        )
    return np.where(going, np.nan, found)


_ARGUMENTS = tuple(map(Argument, ("expression", "x", "low", "high")))
register(
    Function("integral", _ARGUMENTS, "The integral over x.", partial(_build, _integral)),
    Function(
        "root",
        (*_ARGUMENTS, Argument("nearest", by_name=True)),
        "The x at which the expression is zero.",
        partial(_build, _root),
    ),
)
