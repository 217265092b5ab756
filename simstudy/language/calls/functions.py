"""The constants, the operators, and the functions that work on each row alone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.registry import Argument, Bound, Compiling, Function, register
from simstudy.language.syntax import Call
from simstudy.language.values import Value, apply, constant, whole_number

CONSTANTS = {"pi": math.pi, "inf": math.inf, "missing": math.nan, "true": 1.0, "false": 0.0}
_DIGITS_COMPARED = 12


def add(left: Value, right: Value) -> Value:
    return right if left.equals(0) else left if right.equals(0) else _sum(1, left, right)


def _sum(sign: int, left: Value, right: Value) -> Value:
    fusable = left.shape == right.shape and not (left.is_constant or right.is_constant)
    if not (fusable and (left.multiple or right.multiple)):
        return apply(np.add if sign > 0 else np.subtract, left, right)
    from simstudy.numerics.elementwise import weighted_sum  # Conditions do without Numba.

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
    if denominator.equals(2) or denominator.equals(4):  # Exact, and a sum can take it in one pass.
        return multiply(constant(1 / denominator.constant), numerator)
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


def _connective(test: np.ufunc, left: Value, right: Value) -> Value:
    """``and`` or ``or``. As in R, it is missing only if the missing side could decide it."""

    def indicator(a: Any, b: Any) -> Any:
        result = np.asarray(test(a, b), dtype=float)  # NaN counts as true here.
        if np.isnan(a).any() or np.isnan(b).any():
            return np.where(result == test(np.abs(a) > 0, np.abs(b) > 0), result, np.nan)
        return result

    return apply(indicator, left, right)


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    is_a_batch = np.ndim(condition) == 2 and min(condition.shape) > 1
    if is_a_batch and max(np.ndim(chosen), np.ndim(otherwise)) <= 2:
        from simstudy.numerics.elementwise import choose

        return choose(condition, chosen, otherwise)
    result = np.where(condition != 0, chosen, otherwise)
    absent = np.isnan(condition)
    return np.where(absent, np.nan, result) if absent.any() else result


def _expit(x: Any) -> Any:
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-x))


def logit(p: Any) -> Any:
    return np.log(p / (1 - p))


def of_values(usage: str, help: str, build: Callable[..., Value], **traits: Any) -> Function:
    """An entry whose arguments go by position, as in ``round(x, digits?)``, to ``build``."""
    name, _, names = usage.removesuffix(")").partition("(")
    signature = (Argument(x.rstrip("?"), optional=x.endswith("?")) for x in names.split(", "))

    def compiled(compiler: Compiling, function: Function, bound: Bound) -> Value:
        return build(*map(compiler.compile, bound.values()))

    return Function(name, tuple(signature), help, compiled, positional_only=True, **traits)


def elementwise(usage: str, help: str, function: Callable[..., Any], **traits: Any) -> Function:
    """An entry for a function of arrays, which returns a new array."""
    return of_values(usage, help, partial(apply, function), **traits)


def pairwise(name: str, help: str, extreme: np.ufunc) -> Function:
    usage = f"{name}(a, b, {', '.join(f'x{at}?' for at in range(3, 101))})"
    return of_values(usage, help, lambda *values: reduce(partial(apply, extreme), values))


def _special(name: str, *values: Value) -> Value:
    import scipy.special

    return apply(getattr(scipy.special, name), *values)


def _choice(compiler: Compiling, function: Function, bound: Bound) -> Value:
    test = compiler.compile(bound["condition"])
    if test.equals(0) or test.equals(1):  # The other branch may be impossible in this cell.
        chosen = compiler.compile(bound["a" if test.constant else "b"])
        return compiler.as_written(chosen, Call(function.name, tuple(bound.values())))
    return apply(_where, test, compiler.compile(bound["a"]), compiler.compile(bound["b"]))


def _correlations(power: Callable[[Any], Any]) -> Callable[..., Value]:
    """A matrix whose entries are rho to a power of their distance from the diagonal."""

    def build(size: Value, rho: Value) -> Value:
        at = np.arange(whole_number(size, "the size of a matrix", 1000))
        if not rho.is_constant or rho.shape:
            raise InputError("a correlation must be one number for the whole cell")
        distance = np.abs(at[:, np.newaxis] - at)[..., np.newaxis, np.newaxis]
        return apply(np.power, rho, constant(power(distance)))

    return build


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
    "and": partial(_connective, np.logical_and),
    "or": partial(_connective, np.logical_or),
    "not": partial(predicate, np.logical_not),
}

_ANGLES = {"sin": "sine", "cos": "cosine", "tan": "tangent"}
_ANGLES |= {f"{name}h": f"hyperbolic {word}" for name, word in _ANGLES.items()}

# fmt: off
register(
    elementwise("abs(x)", "The absolute value.", np.abs),
    elementwise("sign(x)", "-1, 0 or 1.", np.sign),
    elementwise("floor(x)", "Rounded down.", np.floor),
    elementwise("ceil(x)", "Rounded up.", np.ceil),
    elementwise("trunc(x)", "Rounded towards zero.", np.trunc),
    of_values("round(x, digits?)", "Rounded to so many decimals, or to none.", _round),
    elementwise("clip(x, low, high)", "Moved to the nearer limit if it lies outside.", np.clip),
    elementwise("sqrt(x)", "The square root.", np.sqrt),
    elementwise("exp(x)", "The exponential.", np.exp),
    elementwise("expm1(x)", "exp(x) - 1, accurate near zero.", np.expm1),
    elementwise("log(x)", "The natural logarithm.", np.log),
    elementwise("log2(x)", "The logarithm to base 2.", np.log2),
    elementwise("log10(x)", "The logarithm to base 10.", np.log10),
    elementwise("log1p(x)", "log(1 + x), accurate near zero.", np.log1p),
    elementwise("expit(x)", "The probability whose log odds are x.", _expit),
    elementwise("logit(p)", "The log odds.", logit),
    *(elementwise(f"{name}(x)", f"The {word}.", getattr(np, name))
      for name, word in _ANGLES.items()),
    *(elementwise(f"a{name}(x)", f"The inverse {word}.", getattr(np, f"arc{name}"))
      for name, word in _ANGLES.items()),
    elementwise("atan2(y, x)", "The angle of the point (x, y).", np.arctan2),
    of_values("log_gamma(x)", "The logarithm of the gamma function.", partial(_special, "gammaln")),
    of_values("digamma(x)", "The derivative of log_gamma.", partial(_special, "psi")),
    of_values("choose(n, k)", "The binomial coefficient.", partial(_special, "binom")),
    elementwise("is_missing(x)", "Whether x is missing.", lambda x: np.isnan(x).astype(float),
                is_condition=True, sees_missing=True),
    Function("where", (Argument("condition"), Argument("a"), Argument("b")),
             "a where the condition holds, and b elsewhere.", _choice, positional_only=True),
    of_values("index(k)", "The list 1, 2, ..., k.", _index),
    of_values("exchangeable(k, rho)", "A matrix of equal correlations.", _correlations(np.sign)),
    of_values("autoregressive(k, rho)", "A matrix of correlations rho^distance.",
              _correlations(np.abs)),
)
# fmt: on
