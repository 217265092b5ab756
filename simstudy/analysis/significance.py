"""Two-sided tests of the gap between two simulation results, and how many gaps chance allows."""

import math
from collections.abc import Iterable
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from simstudy.numerics.arrays import Floats

_FEWEST_DEGREES = 10


def holm_cutoff(p_values: Iterable[float], rate: float) -> float:
    """The p-value up to which Holm's procedure rejects, at an overall false-alarm ``rate``."""
    ordered = sorted(p_values)
    for rank, p_value in enumerate(ordered):
        if p_value > (cutoff := rate / (len(ordered) - rank)):
            return cutoff
    return rate


@np.errstate(over="ignore")
def degrees_of_freedom(terms: Floats, count: int) -> float:
    """Satterthwaite's, for an MCSE that is the norm of the ``terms`` of ``count`` replicates.

    It is about ``count`` for the mean of normal values, and a seventh of that for their SD. The
    floor keeps one wild replicate from excusing a gap of any size.
    """
    squares = np.square(terms)
    total, fourth = float(squares.sum()), float(squares @ squares)
    if not 0 < fourth < math.inf:
        largest = np.abs(terms).max(initial=0)
        is_out_of_range = 0 < largest < math.inf  # Its powers are; so scale it first.
        return degrees_of_freedom(terms / largest, count) if is_out_of_range else count - 1
    excess = fourth / total / total - 1 / count
    return min(count - 1, max(2 / excess, _FEWEST_DEGREES)) if excess > 0 else count - 1


def standardised(gap: float, se: float) -> float:
    """gap / se, where no gap is 0 and a gap without error is infinite."""
    if gap == 0:
        return 0.0
    return gap / se if se else math.copysign(math.inf, gap)


@cache
def _special() -> Any:
    """The module scipy.special, imported late as it is slow, and once as it is often needed."""
    return import_module("scipy.special")


def t_test(z: float, degrees: float) -> float:
    return float(2 * _special().stdtr(degrees, -abs(z)))


def fisher_test(hits: int, trials: int, other_hits: int, other_trials: int) -> float:
    """Twice the smaller tail of Fisher's exact test of two independent proportions."""
    total = hits + other_hits
    # Tables further from the centre than this are too unlikely for a float to hold.
    centre, reach = total * trials // (trials + other_trials), 20 * math.isqrt(total) + 400
    least, most = max(0, total - other_trials), min(trials, total)
    possible = np.arange(max(least, centre - reach), min(most, centre + reach) + 1)
    table = (possible, trials - possible, total - possible, other_trials - total + possible)
    logs = -np.sum(_special().gammaln(np.add(table, 1)), axis=0)
    weights = np.exp(logs - logs.max())
    tail = min(weights[possible <= hits].sum(), weights[possible >= hits].sum())
    return min(1.0, float(2 * tail / weights.sum()))


def sign_test(ups: int, downs: int) -> float:
    """McNemar's exact test of paired proportions, from the pairs that disagree."""
    return (
        min(1.0, float(2 * _special().bdtr(min(ups, downs), ups + downs, 0.5)))
        if ups + downs
        else 1.0
    )
