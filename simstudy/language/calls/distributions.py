"""The draws, and each distribution's ``_cdf``, ``_quantile`` and ``_pdf``.

Positional arguments follow R, so the exponential and the gamma take a rate. The samplers are in
`simstudy.generation.draws`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.calls.log_tails import log_complement, log_density, log_tail
from simstudy.language.calls.registry import (
    BY,
    PROBABILITY,
    Argument,
    Bound,
    Compiling,
    Function,
    Range,
    check_range,
    register,
)
from simstudy.language.values import Value, apply, constant

_FINITE = Range("finite", np.isinf)
_NOT_NEGATIVE = Range("finite and not negative", lambda x: (x < 0) | (x == np.inf))
_POSITIVE = Range("finite and positive", lambda x: (x <= 0) | (x == np.inf))
_COUNT = Range("a whole number up to 1e15", lambda x: (x < 0) | (x > 1e15) | (x % 1 > 0))
_WHOLE = Range("a whole number up to 1e12", lambda x: (np.abs(x) > 1e12) | (x % 1 > 0))
_MEAN_COUNT = Range("from 0 to 1e15", lambda x: (x < 0) | (x > 1e15))

_P = Argument("p", PROBABILITY, also=("prob",))
_SCALE_FOR_RATE = Argument("scale", _POSITIVE, instead_of="rate")
_LOCATION_AND_SCALE = (Argument("location", default=0), Argument("scale", _POSITIVE, 1))

_MEAN, _DF, _X = Argument("mean"), Argument("df", _POSITIVE), Argument("x")
_RATE, _SHAPE = Argument("rate", _POSITIVE, 1), Argument("shape", _POSITIVE)
_KINDS = {"cdf": "distribution function", "quantile": "quantile", "pdf": "density or probability"}
_SWITCHES = {"cdf": ("lower_tail", "log"), "quantile": ("lower_tail",), "pdf": ("log",)}

LAWS: dict[str, Callable[..., tuple[str, tuple[Any, ...]]] | None] = {}
"""The distributions of one variable. Each gives SciPy's name and arguments, if SciPy has it."""
DISCRETE: set[str] = set()


def _draw(name: str, help: str, *signature: Argument, **traits: Any) -> None:
    register(Function(name, signature, help, draws=True, **traits))


def _law(
    name: str,
    title: str,
    in_scipy: Callable[..., tuple[str, tuple[Any, ...]]] | None,
    *signature: Argument,
    is_discrete: bool = False,
    noncentral: bool = False,
    **traits: Any,
) -> None:
    """Register a distribution's draw and its three functions."""
    LAWS[name] = in_scipy
    DISCRETE.update([name] * is_discrete)
    _draw(name, f"A draw from the {title} distribution.", *signature, **traits)
    # Unlike a draw, the functions of t take infinite degrees of freedom.
    own = (Argument("df"),) if name == "t" else signature
    own += (Argument("ncp", optional=True),) * noncentral
    for kind, words in _KINDS.items():
        first = Argument("q", PROBABILITY) if kind == "quantile" else _X
        switches = [Argument(switch, by_name=True) for switch in _SWITCHES[kind]]
        help, build = f"The {words} of the {title} distribution.", partial(_probability, name, kind)
        register(Function(f"{name}_{kind}", (first, *own, *switches), help, build))


def _probability(
    law: str, kind: str, compiler: Compiling, function: Function, bound: Bound
) -> Value:
    arguments = {key: compiler.compile(node) for key, node in bound.items()}
    for argument in function.signature:
        if argument.name in arguments and arguments[argument.name].is_constant:
            check_range(function.name, argument, arguments[argument.name].constant)
    tail, log = arguments.pop("lower_tail", constant(1)), arguments.pop("log", constant(0))
    for name, switch in (("lower_tail", tail), ("log", log)):
        if not (switch.equals(0) or switch.equals(1)):
            raise InputError(f"{name} of {function.name} must be true or false")
    of_law = log_law_function if log.equals(1) else law_function
    at = arguments.pop(function.signature[0].name)

    def compute(at: Any, *given: Any) -> Any:
        named = dict(zip(arguments, given, strict=True))
        return of_law(law, kind, at, tail.equals(1), **named)

    compute.__name__ = function.name
    return apply(compute, at, *arguments.values())


def law_function(law: str, kind: str, at: Any, lower_tail: bool = True, **arguments: Any) -> Any:
    """A distribution's cdf, quantile or pdf. The pdf of a count is its probability."""
    if (in_scipy := LAWS[law]) is None:
        return _gompertz(kind, at, lower_tail, **arguments)
    name, given = in_scipy(**arguments)
    if (found := _without_scipy_stats(name, kind, at, lower_tail, given)) is not None:
        return found
    from scipy import stats

    distribution = getattr(stats, name)
    if kind == "pdf":
        return (distribution.pmf if law in DISCRETE else distribution.pdf)(at, *given)
    if kind == "cdf":
        return (distribution.cdf if lower_tail else distribution.sf)(at, *given)
    quantile = (distribution.ppf if lower_tail else distribution.isf)(at, *given)
    return np.maximum(quantile, distribution.support(*given)[0])  # SciPy's counts start at -1.


@np.errstate(all="ignore")
def log_law_function(
    law: str, kind: str, at: Any, lower_tail: bool = True, **arguments: Any
) -> Any:
    """The logarithm of a pdf or a cdf, also where that is too small to be held or too near 1."""
    if (in_scipy := LAWS[law]) is None:
        return _gompertz(f"log {kind}", at, lower_tail, **arguments)
    name, given = in_scipy(**arguments)
    if kind == "pdf":
        return log_density(name, law in DISCRETE, at, given)
    tail = partial(law_function, law, kind, at, **arguments)
    return log_tail(name, at, given, lower_tail, tail)


def gompertz_time(hazard: Any, shape: Any, rate: Any) -> Any:
    """When the cumulative hazard is reached. With a negative shape, that may be never."""
    with np.errstate(all="ignore"):
        time = np.log1p(np.maximum(shape * hazard / rate, -1)) / shape
        return np.where(shape == 0, hazard / rate, time)


def _without_scipy_stats(name: str, kind: str, at: Any, lower: bool, given: tuple[Any, ...]) -> Any:
    """The usual tests' distributions without scipy.stats, which is slow to import; or None."""
    if name == "norm" and kind == "pdf":
        z = (at - given[0]) / given[1]
        return np.exp(-z * z / 2) / math.sqrt(2 * math.pi) / given[1]
    from scipy import special

    sign = 1 if lower else -1
    match name, kind:
        case "norm", "cdf":
            return special.ndtr(sign * (at - given[0]) / given[1])
        case "norm", "quantile":
            return given[0] + sign * given[1] * special.ndtri(at)
        case "t", "cdf":
            return special.stdtr(*given, sign * at)
        case "t", "quantile":
            limit = np.where(at == 0, -np.inf, np.inf)
            return sign * np.where((at == 0) | (at == 1), limit, special.stdtrit(*given, at))
        case "chi2", "cdf":
            return (special.chdtr if lower else special.chdtrc)(*given, np.maximum(at, 0))
        case "f", "cdf":
            return (special.fdtr if lower else special.fdtrc)(*given, np.maximum(at, 0))
    return None


def _gompertz(kind: str, at: Any, lower_tail: bool, shape: Any, rate: Any) -> Any:
    """A function of Gompertz's law, whose hazard is rate × exp(shape × time), as in flexsurv."""
    with np.errstate(all="ignore"):
        if kind == "quantile":
            return gompertz_time(-np.log1p(-at) if lower_tail else -np.log(at), shape, rate)
        time = np.maximum(at, 0)
        hazard = rate * np.where(shape == 0, time, np.expm1(shape * time) / shape)
        if kind == "pdf":
            return np.where((at < 0) | (at == np.inf), 0, rate * np.exp(shape * time - hazard))
        if kind == "log pdf":
            outside = (at < 0) | (at == np.inf)
            return np.where(outside, -np.inf, np.log(rate) + shape * time - hazard)
        if kind == "log cdf":
            return log_complement(-hazard) if lower_tail else -hazard
        return -np.expm1(-hazard) if lower_tail else np.exp(-hazard)


def _scale(rate: Any, scale: Any) -> Any:
    return 1 / rate if scale is None else scale


# fmt: off
_law("normal", "normal",
     lambda mean, sd=None, var=None: ("norm", (mean, np.sqrt(var) if sd is None else sd)),
     Argument("mean", default=0), Argument("sd", _NOT_NEGATIVE, 1),
     Argument("var", _NOT_NEGATIVE, instead_of="sd"))
_law("uniform", "uniform", lambda min, max: ("uniform", (min, max - min)),
     Argument("min", default=0), Argument("max", default=1))
_law("integers", "discrete uniform", lambda low, high: ("randint", (low, high + 1)),
     Argument("low", _WHOLE), Argument("high", _WHOLE), is_discrete=True)
_law("bernoulli", "Bernoulli", lambda p: ("binom", (1, p)), _P, is_discrete=True)
_law("binomial", "binomial", lambda size, p: ("binom", (size, p)),
     Argument("size", _COUNT), _P, is_discrete=True)
_law("poisson", "Poisson", lambda mean: ("poisson", (mean,)),
     Argument("mean", _MEAN_COUNT, also=("lambda",)), is_discrete=True)
_law("negative_binomial", "negative binomial",
     lambda size, p=None, mu=None: ("nbinom", (size, size / (size + mu) if p is None else p)),
     Argument("size", _POSITIVE),
     _P._replace(range=Range("above 0 and at most 1", lambda x: (x <= 0) | (x > 1))),
     Argument("mu", _MEAN_COUNT, instead_of="p", also=("mean",)), is_discrete=True)
_law("exponential", "exponential",
     lambda rate=None, scale=None: ("expon", (0, _scale(rate, scale))), _RATE, _SCALE_FOR_RATE)
_law("weibull", "Weibull", lambda shape, scale: ("weibull_min", (shape, 0, scale)),
     _SHAPE, Argument("scale", _POSITIVE, 1))
_law("gompertz", "Gompertz", None, Argument("shape", _FINITE), _RATE, is_in_r=False)
_law("gamma", "gamma",
     lambda shape, rate=None, scale=None: ("gamma", (shape, 0, _scale(rate, scale))),
     _SHAPE, _RATE, _SCALE_FOR_RATE)
_law("beta", "beta", lambda a, b: ("beta", (a, b)),
     Argument("a", _POSITIVE, also=("shape1",)), Argument("b", _POSITIVE, also=("shape2",)))
_law("lognormal", "lognormal", lambda meanlog, sdlog: ("lognorm", (sdlog, 0, np.exp(meanlog))),
     Argument("meanlog", default=0), Argument("sdlog", _NOT_NEGATIVE, 1))
_law("logistic", "logistic", lambda location, scale: ("logistic", (location, scale)),
     *_LOCATION_AND_SCALE)
_law("cauchy", "Cauchy", lambda location, scale: ("cauchy", (location, scale)),
     *_LOCATION_AND_SCALE)
_law("laplace", "Laplace", lambda location, scale: ("laplace", (location, scale)),
     *_LOCATION_AND_SCALE, is_in_r=False)
_law("t", "t", lambda df, ncp=None: ("t", (df,)) if ncp is None else ("nct", (df, ncp)),
     _DF, noncentral=True)
_law("chisq", "chi-squared",
     lambda df, ncp=None: ("chi2", (df,)) if ncp is None else ("ncx2", (df, ncp)),
     _DF, noncentral=True)
_law("f", "F",
     lambda df1, df2, ncp=None: ("f", (df1, df2)) if ncp is None else ("ncf", (df1, df2, ncp)),
     Argument("df1", _POSITIVE), Argument("df2", _POSITIVE), noncentral=True)

_draw("categorical", "1, 2, ... with these probabilities.", _P._replace(is_list=True), picks=True)
_draw("mixture", "One of the components, with these probabilities.",
      Argument("weights", PROBABILITY, is_list=True), Argument("components"),
      picks=True, is_in_r=False)
_draw("mvnormal", "A draw from the multivariate normal distribution.",
      _MEAN, Argument("cov", is_list=True), is_multivariate=True, is_in_r=False)
_draw("mvt", "A draw from the multivariate t distribution.",
      _MEAN, Argument("scale", is_list=True), _DF, is_multivariate=True, is_in_r=False)
_draw("truncated", "A draw that is restricted to these limits.", Argument("draw"),
      Argument("low", default=-np.inf), Argument("high", default=np.inf), is_in_r=False)
_draw("assign", "Arms of set sizes, in random order.", _P, BY, arranges=True, picks=True)
_draw("shuffle", "The values of x in random order.", _X, BY, arranges=True)
_draw("resample", "Rows of a file, drawn with replacement.", Argument("file"))
register(
    Function("once", (_X,), "x with one value of each draw for the whole data set."),
    Function("fixed", (_X,), "x with the same draws in every replicate.", is_in_r=False),
    Function("same_draw", (_X, Argument("number")), "One draw of x for each number on a line.",
             lambda compiler, _, bound: compiler.compile(bound["x"])),
)
# fmt: on
