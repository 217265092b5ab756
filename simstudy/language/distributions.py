"""The distributions that `data` may draw from: their arguments, and the values these may take.

Positional arguments follow R, so the exponential and the gamma take a rate.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.language.syntax import Call, Node, Number


class Range(NamedTuple):
    words: str
    excludes: Callable[[Any], Any]
    """A missing value is in every range: it gives a missing draw."""


_NOT_NEGATIVE = Range("finite and not negative", lambda x: (x < 0) | (x == np.inf))
_POSITIVE = Range("finite and positive", lambda x: (x <= 0) | (x == np.inf))
_PROBABILITY = Range("between 0 and 1", lambda x: (x < 0) | (x > 1))
_COUNT = Range("a whole number up to 1e15", lambda x: (x < 0) | (x > 1e15) | (x % 1 > 0))
_MEAN_COUNT = Range("from 0 to 1e15", lambda x: (x < 0) | (x > 1e15))


class Argument(NamedTuple):
    name: str
    range: Range | None = None
    default: float | None = None
    instead_of: str | None = None


_SCALE_FOR_RATE = Argument("scale", _POSITIVE, instead_of="rate")

DISTRIBUTIONS: Mapping[str, tuple[Argument, ...]] = {
    "normal": (
        Argument("mean", default=0),
        Argument("sd", _NOT_NEGATIVE, 1),
        Argument("var", _NOT_NEGATIVE, instead_of="sd"),
    ),
    "uniform": (Argument("min", default=0), Argument("max", default=1)),
    "bernoulli": (Argument("p", _PROBABILITY),),
    "binomial": (Argument("size", _COUNT), Argument("p", _PROBABILITY)),
    "poisson": (Argument("mean", _MEAN_COUNT),),
    "exponential": (Argument("rate", _POSITIVE, 1), _SCALE_FOR_RATE),
    "weibull": (Argument("shape", _POSITIVE), Argument("scale", _POSITIVE, 1)),
    "gamma": (Argument("shape", _POSITIVE), Argument("rate", _POSITIVE, 1), _SCALE_FOR_RATE),
    "beta": (Argument("a", _POSITIVE), Argument("b", _POSITIVE)),
    "lognormal": (Argument("meanlog", default=0), Argument("sdlog", _NOT_NEGATIVE, 1)),
    "logistic": (Argument("location", default=0), Argument("scale", _POSITIVE, 1)),
    "t": (Argument("df", _POSITIVE),),
    "chisq": (Argument("df", _POSITIVE),),
    "categorical": (Argument("p", _PROBABILITY),),
    "mixture": (Argument("weights", _PROBABILITY), Argument("components")),
    "mvnormal": (Argument("mean"), Argument("cov")),
    "mvt": (Argument("mean"), Argument("scale"), Argument("df", _POSITIVE)),
}
MATCHED_IN_R = ("normal", "uniform", "bernoulli", "lognormal", "logistic", "weibull", "exponential")
DATA_FUNCTIONS = {"subject": 0, "once": 1, "resample": 1}
"""Other calls that only `data` may make, with their numbers of arguments."""


def bind(call: Call) -> dict[str, Node]:
    """A draw's arguments by name, defaults included."""
    arguments = {argument.name: argument for argument in DISTRIBUTIONS[call.function]}
    positional = [name for name, argument in arguments.items() if not argument.instead_of]
    usage = f"{call.function}({', '.join(positional)})"
    unnamed = len(call.operands) - len(call.keywords)
    if unnamed > len(positional):
        raise InputError(f"{usage} takes {len(positional)} argument(s), not {unnamed}")
    bound: dict[str, Node] = {}
    filled: dict[str, str] = {}
    for name, operand in zip([*positional[:unnamed], *call.keywords], call.operands, strict=True):
        if name not in arguments:
            raise InputError(f"{usage} has no argument '{name}'{suggest(name, arguments)}")
        slot = arguments[name].instead_of or name
        if slot in filled:
            raise InputError(f"{usage} is given both {filled[slot]} and {name}")
        bound[name], filled[slot] = operand, name
    for name in positional:
        if name not in filled:
            if (default := arguments[name].default) is None:
                raise InputError(f"{usage} needs its argument '{name}'")
            bound[name] = Number(float(default))
    return bound
