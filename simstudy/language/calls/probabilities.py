"""``t_cdf``, ``gamma_quantile``, ``normal_pdf`` and their kin, with R's arguments."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from simstudy.language.calls.distributions import DISTRIBUTIONS, PROBABILITY
from simstudy.language.calls.signatures import Argument, Signature

DISCRETE = ("integers", "bernoulli", "binomial", "poisson", "negative_binomial")

_Law = tuple[str, tuple[Any, ...]]
_IN_SCIPY: dict[str, Callable[..., _Law]] = {
    "normal": lambda mean, sd=None, var=None: ("norm", (mean, np.sqrt(var) if sd is None else sd)),
    "uniform": lambda min, max: ("uniform", (min, max - min)),
    "integers": lambda low, high: ("randint", (low, high + 1)),
    "bernoulli": lambda p: ("binom", (1, p)),
    "binomial": lambda size, p: ("binom", (size, p)),
    "poisson": lambda mean: ("poisson", (mean,)),
    "negative_binomial": lambda size, p=None, mu=None: (
        "nbinom",
        (size, size / (size + mu) if p is None else p),
    ),
    "exponential": lambda rate=None, scale=None: ("expon", (0, _scale(rate, scale))),
    "weibull": lambda shape, scale: ("weibull_min", (shape, 0, scale)),
    "gamma": lambda shape, rate=None, scale=None: ("gamma", (shape, 0, _scale(rate, scale))),
    "beta": lambda a, b: ("beta", (a, b)),
    "lognormal": lambda meanlog, sdlog: ("lognorm", (sdlog, 0, np.exp(meanlog))),
    "logistic": lambda location, scale: ("logistic", (location, scale)),
    "cauchy": lambda location, scale: ("cauchy", (location, scale)),
    "laplace": lambda location, scale: ("laplace", (location, scale)),
    "t": lambda df, ncp=None: ("t", (df,)) if ncp is None else ("nct", (df, ncp)),
    "chisq": lambda df, ncp=None: ("chi2", (df,)) if ncp is None else ("ncx2", (df, ncp)),
    "f": lambda df1, df2, ncp=None: ("f", (df1, df2)) if ncp is None else ("ncf", (df1, df2, ncp)),
}
LAWS = (*_IN_SCIPY, "gompertz")


def _signature(law: str, kind: str) -> Signature:
    first = Argument("q", PROBABILITY) if kind == "quantile" else Argument("x")
    # Unlike a draw, these take infinite degrees of freedom.
    own = (Argument("df"),) if law == "t" else DISTRIBUTIONS[law]
    noncentral = [Argument("ncp", optional=True)] if law in ("t", "chisq", "f") else []
    tail = [] if kind == "pdf" else [Argument("lower_tail", by_name=True)]
    return first, *own, *noncentral, *tail


PROBABILITY_FUNCTIONS: Mapping[str, Signature] = {
    f"{law}_{kind}": _signature(law, kind) for law in LAWS for kind in ("cdf", "quantile", "pdf")
}


def law_function(law: str, kind: str, at: Any, lower_tail: bool = True, **arguments: Any) -> Any:
    """``kind`` is cdf, quantile or pdf, which for a count is the probability of the value."""
    if law == "gompertz":
        return _gompertz(kind, at, lower_tail, **arguments)
    name, given = _IN_SCIPY[law](**arguments)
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


def gompertz_time(hazard: Any, shape: Any, rate: Any) -> Any:
    """When the cumulative hazard is reached. With a negative shape, that may be never."""
    with np.errstate(all="ignore"):
        time = np.log1p(np.maximum(shape * hazard / rate, -1)) / shape
        return np.where(shape == 0, hazard / rate, time)


def _without_scipy_stats(name: str, kind: str, at: Any, lower: bool, given: tuple[Any, ...]) -> Any:
    """Those of the usual tests, for which importing it would take longer than a small study."""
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
    """The hazard is rate × exp(shape × time), as in R's flexsurv."""
    with np.errstate(all="ignore"):
        if kind == "quantile":
            return gompertz_time(-np.log1p(-at) if lower_tail else -np.log(at), shape, rate)
        time = np.maximum(at, 0)
        hazard = rate * np.where(shape == 0, time, np.expm1(shape * time) / shape)
        if kind == "pdf":
            return np.where((at < 0) | (at == np.inf), 0, rate * np.exp(shape * time - hazard))
        return -np.expm1(-hazard) if lower_tail else np.exp(-hazard)


def _scale(rate: Any, scale: Any) -> Any:
    return 1 / rate if scale is None else scale
