"""Two-sided tests of the gap between two simulation results, and how many gaps chance allows."""

import math
from collections.abc import Iterable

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


def degrees_of_freedom(terms: Floats, count: int) -> float:
    """Satterthwaite's, for an MCSE that is the norm of the ``terms`` of ``count`` replicates.

    It is about ``count`` for the mean of normal values, and a seventh of that for their SD. The
    floor keeps one wild replicate from excusing a gap of any size.
    """
    largest = np.abs(terms).max(initial=0)
    if not 0 < largest < math.inf:
        return count - 1
    squares = np.square(terms / largest)
    excess = squares @ squares / squares.sum() ** 2 - 1 / count
    return min(count - 1, max(2 / excess, _FEWEST_DEGREES)) if excess > 0 else count - 1


def standardised(gap: float, se: float) -> float:
    """gap / se, where no gap is 0 and a gap without error is infinite."""
    if gap == 0:
        return 0.0
    return gap / se if se else math.copysign(math.inf, gap)


def t_test(z: float, degrees: float) -> float:
    from scipy.special import stdtr

    return float(2 * stdtr(degrees, -abs(z)))


def fisher_test(hits: int, trials: int, other_hits: int, other_trials: int) -> float:
    """Twice the smaller tail of Fisher's exact test of two independent proportions."""
    from scipy.special import gammaln

    total = hits + other_hits
    # Tables further from the centre than this are too unlikely for a float to hold.
    centre, reach = total * trials // (trials + other_trials), 20 * math.isqrt(total) + 400
    least, most = max(0, total - other_trials), min(trials, total)
    possible = np.arange(max(least, centre - reach), min(most, centre + reach) + 1)
    table = (possible, trials - possible, total - possible, other_trials - total + possible)
    logs = -np.sum(gammaln(np.add(table, 1)), axis=0)
    weights = np.exp(logs - logs.max())
    tail = min(weights[possible <= hits].sum(), weights[possible >= hits].sum())
    return min(1.0, float(2 * tail / weights.sum()))


def sign_test(ups: int, downs: int) -> float:
    """McNemar's exact test of paired proportions, from the pairs that disagree."""
    from scipy.special import bdtr

    return min(1.0, float(2 * bdtr(min(ups, downs), ups + downs, 0.5))) if ups + downs else 1.0
