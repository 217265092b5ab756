"""Logarithms of densities and tail probabilities, also of those that underflow.

Distributions go by SciPy's names and arguments. SciPy is imported late, since that takes long.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_SMALLEST = 1e-250
"""The least tail taken from SciPy. Below it digits are lost, and continued fractions are quick."""
_MOST_TERMS = 1000


def log_complement(log_p: Any) -> Any:
    """log(1 − p)."""
    return np.where(log_p > -math.log(2), np.log(-np.expm1(log_p)), np.log1p(-np.exp(log_p)))


def log_density(name: str, is_discrete: bool, at: Any, given: tuple[Any, ...]) -> Any:
    if name in ("norm", "laplace"):
        z, scale = (at - given[0]) / given[1], given[1]
        if name == "laplace":
            return -np.abs(z) - np.log(2 * scale)
        return -z * z / 2 - np.log(math.sqrt(2 * math.pi) * scale)
    from scipy import stats

    distribution = getattr(stats, name)
    found = (distribution.logpmf if is_discrete else distribution.logpdf)(at, *given)
    return np.where(np.isinf(at), -np.inf, found)


def log_tail(
    name: str, at: Any, given: tuple[Any, ...], lower: bool, tail: Callable[[bool], Any]
) -> Any:
    """The logarithm of a tail. ``tail(True)`` is P(X ≤ ``at``), and ``tail(False)`` the rest."""
    from scipy.special import log_expit, log_ndtr

    sign = 1 if lower else -1
    if name in ("norm", "logistic"):
        return (log_ndtr if name == "norm" else log_expit)(sign * (at - given[0]) / given[1])
    p = tail(lower)
    found = np.where(p > 0.5, np.log1p(-tail(not lower)), np.log(p))
    if (far := (p < _SMALLEST) & np.isfinite(at)).any():
        x, *arguments = (np.broadcast_to(each, found.shape)[far] for each in (at, *given))
        exact = _far_tail(name, x, arguments, lower)
        found[far] = np.where(exact < 0, exact, found[far])  # It is NaN outside the support.
    return found


def _far_tail(name: str, x: Any, given: list[Any], lower: bool) -> Any:
    from scipy.special import log_ndtr

    count = np.where(x < 0, np.nan, np.floor(x))
    match name, given:
        case "lognorm", (sd, _, median):
            return log_ndtr((1 if lower else -1) * np.log(x / median) / sd)
        case "laplace", (location, scale):
            return -np.abs(x - location) / scale - math.log(2)
        case "weibull_min", (shape, _, scale):
            return shape * np.log(x / scale) if lower else -((x / scale) ** shape)
        case "expon", (_, scale):
            return np.log(x / scale) if lower else -x / scale
        case "gamma", (shape, _, scale):
            return _log_gamma_tail(shape, x / scale, lower)
        case "chi2", (df,):
            return _log_gamma_tail(df / 2, x / 2, lower)
        case "poisson", (mean,):
            return _log_gamma_tail(count + 1, mean, not lower)
        case "beta", (a, b):
            return _log_beta_tail(a, b, x, 1 - x, lower)
        case "f", (a, b):
            return _log_beta_tail(a / 2, b / 2, a * x / (a * x + b), b / (a * x + b), lower)
        case "t", (df,):
            both = _log_beta_tail(df / 2, 0.5, df / (df + x * x), 1 / (1 + df / x**2), True)
            return np.where(np.isinf(df), log_ndtr(-np.abs(x)), both - math.log(2))
        case "binom", (size, p):
            return _log_beta_tail(
                np.where(count < size, size - count, np.nan), count + 1, 1 - p, p, lower
            )
        case "nbinom", (size, p):
            return _log_beta_tail(size, count + 1, p, 1 - p, lower)
    return np.nan


def _log_gamma_tail(a: Any, x: Any, lower: bool) -> Any:
    """The log of a gamma tail, by the continued fractions 8.9.1 and 8.9.2 of the NIST Handbook."""
    from scipy.special import gammaln

    def terms(k: int) -> tuple[Any, Any]:
        if lower:
            return (-(a + k // 2) if k % 2 else k // 2) * x, a + k
        return k * (a - k), x + 2 * k + 1 - a

    return a * np.log(x) - x - gammaln(a) - np.log(_continued(terms(0)[1], terms))


def _log_beta_tail(a: Any, b: Any, x: Any, rest: Any, lower: bool) -> Any:
    """The log of a beta tail, by the NIST Handbook's 8.17.22. ``rest`` is 1 − x."""
    from scipy.special import betaln

    if not lower:
        a, b, x, rest = b, a, rest, x

    def terms(k: int) -> tuple[Any, Any]:
        m = k // 2
        factor = -(a + m) * (a + b + m) if k % 2 else m * (b - m)
        return factor * x / ((a + k - 1) * (a + k)), 1.0

    front = a * np.log(x) + b * np.log(rest) - np.log(a) - betaln(a, b)
    return front - np.log(_continued(np.ones_like(x), terms))


def _continued(first: Any, terms: Callable[[int], tuple[Any, Any]]) -> Any:
    """first + a₁/(b₁ + a₂/(b₂ + ...)) by Lentz's method. Each entry stops by itself."""
    total, upper, lower, going = first, first, 0.0, True
    for k in range(1, _MOST_TERMS):
        a, b = terms(k)
        upper, lower = b + a / upper, 1 / (b + a * lower)
        total = np.where(going, total * upper * lower, total)
        going = going & ((np.abs(upper * lower - 1) > 1e-15) | (k % 2 == 0))
        if not np.any(going):
            break
    return total
