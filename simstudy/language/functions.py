"""The operators, functions and constants that an expression may use."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.language.values import Value, apply, constant, whole_number

CONSTANTS = {"pi": math.pi, "inf": math.inf, "missing": math.nan, "true": 1.0, "false": 0.0}
_DIGITS_COMPARED = 12


class Function(NamedTuple):
    build: Callable[..., Value]
    fewest: int = 1
    most: int = 1


def add(left: Value, right: Value) -> Value:
    return right if left.equals(0) else left if right.equals(0) else _sum(1, left, right)


def _sum(sign: int, left: Value, right: Value) -> Value:
    fusable = left.shape == right.shape and not (left.is_constant or right.is_constant)
    if not (fusable and (left.multiple or right.multiple)):
        return apply(np.add if sign > 0 else np.subtract, left, right)
    from simstudy.numerics.weighted_sum import weighted_sum  # Conditions do without Numba.

    (a, x), (b, y) = (value.multiple or (1.0, value) for value in (left, right))
    return apply(partial(weighted_sum, a, sign * b), x, y, takes_out=True)


def multiply(left: Value, right: Value) -> Value:
    if right.is_constant and not right.shape and not left.is_constant:
        left, right = right, left
    if left.equals(1) or right.equals(1):
        return right if left.equals(1) else left
    product = apply(np.multiply, left, right)
    if left.is_constant and not left.shape and not right.is_constant:
        return replace(product, multiple=(float(left.constant), right))
    return product


def _divide(numerator: Value, denominator: Value) -> Value:
    if denominator.equals(0):
        raise InputError("this divides by zero")
    return apply(np.divide, numerator, denominator)


def power(base: Value, exponent: Value) -> Value:
    if not base.is_constant and exponent.equals(2):
        return apply(np.square, base)
    if not base.is_constant and exponent.equals(3):
        return apply(lambda x: x * x * x, base)
    return apply(np.power, base, exponent)


def predicate(test: np.ufunc, *operands: Value) -> Value:
    """1 where ``test`` holds, 0 where it does not, and missing where an operand is."""

    def indicator(*arrays: Any) -> Any:
        result = np.asarray(test(*arrays), dtype=float)
        for array in arrays:
            if (absent := np.isnan(array)).any():
                result = np.where(absent, np.nan, result)
        return result

    if all(operand.is_constant and not operand.shape for operand in operands):
        # So that 0.1 + 0.2 == 0.3 selects the cell that its author meant.
        numbers = [float(f"{operand.constant:.{_DIGITS_COMPARED}g}") for operand in operands]
        return constant(math.nan if any(map(math.isnan, numbers)) else test(*numbers))
    return apply(indicator, *operands)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    result = np.where(condition != 0, chosen, otherwise)
    absent = np.isnan(condition)
    return np.where(absent, np.nan, result) if absent.any() else result


def _expit(x: Any) -> Any:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def logit(p: Any) -> Any:
    return np.log(p / (1 - p))


def _normal_pdf(x: Any) -> Any:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _special(name: str) -> Function:
    def build(value: Value) -> Value:
        import scipy.special

        return apply(getattr(scipy.special, name), value)

    return Function(build)


def _elementwise(function: Callable[..., Any], arguments: int = 1) -> Function:
    return Function(partial(apply, function), arguments, arguments)


def _reduce(statistic: Callable[..., Any], value: Value) -> Value:
    """Across the columns of a list or a block, and otherwise across subjects."""
    if value.width is None:
        shape = (*value.shape[:1], 1) if value.shape else ()
        return apply(
            lambda x: statistic(x, axis=-1 if shape else None, keepdims=bool(shape)),
            value,
            shape=shape,
        )
    shape = () if value.is_constant and value.shape[1:] == (1, 1) else value.shape[1:]

    def across_columns(x: Any) -> Any:
        if x[0].size == 1 and shape:  # NumPy would add a lone row in another order than many.
            return statistic(np.repeat(x, 2, axis=-1), axis=0)[:, :1]
        return statistic(x, axis=0) if shape else statistic(x)

    return apply(across_columns, value, shape=shape)


def _extreme(pairwise: np.ufunc, statistic: Callable[..., Any]) -> Function:
    def build(*values: Value) -> Value:
        if len(values) == 1:
            return _reduce(statistic, values[0])
        return reduce(partial(apply, pairwise), values)

    return Function(build, 1, 100)


def _index(length: Value) -> Value:
    count = whole_number(length, "the argument of index")
    return constant(np.arange(1.0, count + 1).reshape(-1, 1, 1))


def _round(value: Value, digits: Value | None = None) -> Value:
    if digits is not None and not (digits.is_constant and digits.shape == ()):
        raise InputError("round takes one number of digits")
    places = 0 if digits is None else int(np.clip(np.nan_to_num(digits.constant), -15, 15))
    return apply(lambda x: np.round(x, places), value)


OPERATORS: dict[str, Callable[..., Value]] = {
    "+": add,
    "-": partial(_sum, -1),
    "*": multiply,
    "/": _divide,
    "%": partial(apply, np.mod),
    "^": power,
    "negate": partial(apply, np.negative),
    "==": partial(predicate, np.equal),
    "!=": partial(predicate, np.not_equal),
    "<": partial(predicate, np.less),
    "<=": partial(predicate, np.less_equal),
    ">": partial(predicate, np.greater),
    ">=": partial(predicate, np.greater_equal),
    "and": partial(predicate, np.logical_and),
    "or": partial(predicate, np.logical_or),
    "not": partial(predicate, np.logical_not),
}

_SAME_IN_NUMPY = (
    *("abs", "sign", "floor", "ceil", "sqrt", "sin", "cos", "tan", "tanh"),
    *("exp", "expm1", "log", "log2", "log10", "log1p"),
)
_STATISTICS: dict[str, Callable[..., Any]] = {
    "sum": np.sum,
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "var": partial(np.var, ddof=1),
}

FUNCTIONS = {
    **{name: _elementwise(getattr(np, name)) for name in _SAME_IN_NUMPY},
    **{name: Function(partial(_reduce, statistic)) for name, statistic in _STATISTICS.items()},
    "where": _elementwise(_where, 3),
    "clip": _elementwise(np.clip, 3),
    "min": _extreme(np.minimum, np.min),
    "max": _extreme(np.maximum, np.max),
    "round": Function(_round, 1, 2),
    "expit": _elementwise(_expit),
    "logit": _elementwise(logit),
    "normal_pdf": _elementwise(_normal_pdf),
    "normal_cdf": _special("ndtr"),
    "normal_quantile": _special("ndtri"),
    "log_gamma": _special("gammaln"),
    "is_missing": _elementwise(lambda x: np.isnan(x).astype(float)),
    "index": Function(_index),
}
