"""The distributions that `data` may draw from: their arguments, and the values these may take.

Positional arguments follow R, so the exponential and the gamma take a rate.
"""

from collections.abc import Mapping

import numpy as np

from simstudy.language.calls.signatures import Argument, Range, Signature, bind_to
from simstudy.language.syntax import Call, Node

PROBABILITY = Range("between 0 and 1", lambda x: (x < 0) | (x > 1))
_FINITE = Range("finite", np.isinf)
_NOT_NEGATIVE = Range("finite and not negative", lambda x: (x < 0) | (x == np.inf))
_POSITIVE = Range("finite and positive", lambda x: (x <= 0) | (x == np.inf))
_COUNT = Range("a whole number up to 1e15", lambda x: (x < 0) | (x > 1e15) | (x % 1 > 0))
_WHOLE = Range("a whole number up to 1e12", lambda x: (np.abs(x) > 1e12) | (x % 1 > 0))
_MEAN_COUNT = Range("from 0 to 1e15", lambda x: (x < 0) | (x > 1e15))

_P = Argument("p", PROBABILITY, also=("prob",))
_SCALE_FOR_RATE = Argument("scale", _POSITIVE, instead_of="rate")
_LOCATION_AND_SCALE = (Argument("location", default=0), Argument("scale", _POSITIVE, 1))

DISTRIBUTIONS: Mapping[str, Signature] = {
    "normal": (
        Argument("mean", default=0),
        Argument("sd", _NOT_NEGATIVE, 1),
        Argument("var", _NOT_NEGATIVE, instead_of="sd"),
    ),
    "uniform": (Argument("min", default=0), Argument("max", default=1)),
    "integers": (Argument("low", _WHOLE), Argument("high", _WHOLE)),
    "bernoulli": (_P,),
    "binomial": (Argument("size", _COUNT), _P),
    "poisson": (Argument("mean", _MEAN_COUNT, also=("lambda",)),),
    "negative_binomial": (
        Argument("size", _POSITIVE),
        _P._replace(range=Range("above 0 and at most 1", lambda x: (x <= 0) | (x > 1))),
        Argument("mu", _MEAN_COUNT, instead_of="p", also=("mean",)),
    ),
    "exponential": (Argument("rate", _POSITIVE, 1), _SCALE_FOR_RATE),
    "weibull": (Argument("shape", _POSITIVE), Argument("scale", _POSITIVE, 1)),
    "gompertz": (Argument("shape", _FINITE), Argument("rate", _POSITIVE, 1)),
    "gamma": (Argument("shape", _POSITIVE), Argument("rate", _POSITIVE, 1), _SCALE_FOR_RATE),
    "beta": (
        Argument("a", _POSITIVE, also=("shape1",)),
        Argument("b", _POSITIVE, also=("shape2",)),
    ),
    "lognormal": (Argument("meanlog", default=0), Argument("sdlog", _NOT_NEGATIVE, 1)),
    "logistic": _LOCATION_AND_SCALE,
    "cauchy": _LOCATION_AND_SCALE,
    "laplace": _LOCATION_AND_SCALE,
    "t": (Argument("df", _POSITIVE),),
    "chisq": (Argument("df", _POSITIVE),),
    "f": (Argument("df1", _POSITIVE), Argument("df2", _POSITIVE)),
    "categorical": (_P,),
    "mixture": (Argument("weights", PROBABILITY), Argument("components")),
    "mvnormal": (Argument("mean"), Argument("cov")),
    "mvt": (Argument("mean"), Argument("scale"), Argument("df", _POSITIVE)),
}
RANDOM: Mapping[str, Signature] = {
    **DISTRIBUTIONS,
    "truncated": (
        Argument("draw"),
        Argument("low", default=-np.inf),
        Argument("high", default=np.inf),
    ),
    "assign": (_P, Argument("by", by_name=True)),
    "shuffle": (Argument("x"), Argument("by", by_name=True)),
    "resample": (Argument("file"),),
}
"""Every call that takes random numbers."""
DATA_FUNCTIONS: Mapping[str, Signature] = {
    **RANDOM,
    "once": (Argument("x"),),
    "fixed": (Argument("x"),),
}
"""The calls that only `data`, `rows` and `keep` may make."""
UNMATCHED_IN_R = ("gompertz", "laplace", "truncated", "mixture", "mvnormal", "mvt", "fixed")
"""Base R has nothing that these could be matched with."""


def bind(call: Call) -> dict[str, Node]:
    """A draw's arguments by name, defaults included."""
    return bind_to(call, DATA_FUNCTIONS[call.function])
