"""``bs``, ``ns`` and ``poly`` in a formula: their arguments, checked, to a block of columns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.compiler import Compiler
from simstudy.language.formula.terms import basis_arguments
from simstudy.language.syntax import Call, canonical
from simstudy.language.values import REPLICATES, ROWS, Value, whole_number
from simstudy.numerics.arrays import Floats

MOST_COLUMNS = 100
_MOST_DEGREE = 20


def basis(call: Call, compiler: Compiler, original: Compiler) -> Value:
    """``original`` gives the data that place the knots, which a prediction must not move."""
    nodes = basis_arguments(call)
    x = compiler.compile(nodes["x"])
    given = {name: original.compile(node) for name, node in nodes.items()}
    if x.width is not None or len(given["x"].shape) != 2:
        raise InputError(f"{call.function} takes one variable, not {canonical(nodes['x'])}")
    width, columns = (_polynomial if call.function == "poly" else _spline)(call.function, given)

    def compute(rows: Any) -> Floats:
        fitted_to = given["x"].compute(rows)
        values = fitted_to if compiler is original else x.compute(rows)
        shape = rows.count, rows.length
        return columns(*(np.broadcast_to(v, shape) for v in (values, rows.masked(fitted_to))), rows)

    return Value((width, REPLICATES, ROWS), compute, fresh=True)


def _polynomial(function: str, given: dict[str, Value]) -> tuple[int, Callable[..., Floats]]:
    from simstudy.fitting.columns.splines import orthogonal_polynomials

    degree = _count(given, "degree", 1, _MOST_DEGREE)
    if "raw" in given and not (given["raw"].equals(0) or given["raw"].equals(1)):
        raise InputError("raw must be true or false")
    if "raw" in given and given["raw"].equals(1):
        return degree, lambda x, *_: x ** np.arange(1.0, degree + 1)[:, None, None]
    return degree, lambda x, fitted_to, _: orthogonal_polynomials(x, fitted_to, degree)


def _spline(function: str, given: dict[str, Value]) -> tuple[int, Callable[..., Floats]]:
    from simstudy.fitting.columns.splines import b_splines, natural_splines, quantile_knots

    degree = _count(given, "degree", 3, _MOST_DEGREE)
    least = degree if function == "bs" else 1
    knots, boundary = given.get("knots"), given.get("boundary")
    if knots is not None and "df" in given:
        raise InputError(f"give {function} either df or knots")
    width = (
        _count(given, "df", least, MOST_COLUMNS) if knots is None else least + (knots.width or 1)
    )
    if not least <= width <= MOST_COLUMNS:
        raise InputError(f"{function} makes from {least} to {MOST_COLUMNS} columns, not {width}")
    if boundary is not None and boundary.width != 2:
        raise InputError(f"the boundary of {function} is a list of two numbers")
    if any(each and each.shape[-1:] not in ((), (1,)) for each in (knots, boundary)):
        raise InputError(f"each knot of {function} must be one number a data set")
    evaluate = partial(b_splines, degree=degree) if function == "bs" else natural_splines

    def columns(x: Floats, fitted_to: Floats, rows: Any) -> Floats:
        if boundary is not None:
            low, high = _by_replicate(boundary, rows).T[:, :, None]
            fitted_to = np.where((fitted_to < low) | (fitted_to > high), np.nan, fitted_to)
        placed = quantile_knots(fitted_to, width - least)
        for positions, each in ((slice(1, -1), knots), ([0, -1], boundary)):
            if each is not None:
                placed[:, positions] = _by_replicate(each, rows)
        # As in R, a knot outside the range of the data is one more knot.
        return evaluate(x, np.sort(placed, axis=1))

    return width, columns


def _by_replicate(value: Value, rows: Any) -> Floats:
    return np.sort(np.reshape(value.compute(rows), (value.width or 1, -1)).T, axis=1)


def _count(given: dict[str, Value], name: str, default: int, most: int) -> int:
    return whole_number(given[name], name, most) if name in given else default
