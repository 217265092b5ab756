"""The Wilcoxon, Mann–Whitney and Kruskal–Wallis tests, and the Hodges–Lehmann estimate."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pydantic import FiniteFloat
from scipy.special import chdtrc, ndtr, ndtri

from simstudy.estimators.classical.means import moments, over_groups
from simstudy.estimators.columns import (
    column,
    difference_term,
    for_each,
    group_columns,
    grouped,
    not_finite,
    one_grouping,
)
from simstudy.estimators.method import Options, method
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import (
    ONLY_A_TEST,
    TEST,
    Alternative,
    Estimates,
    is_one_sided,
    tested,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import batch_kernel, helper_kernel
from simstudy.numerics.ranking import dense_ranks

# Hodges and Lehmann's estimate of a shift, and the interval that inverts Wilcoxon's test.
#
# Both are order statistics of the differences between the groups. For one sample they are those of
# the means of all pairs, each of which is a difference between a half and minus a half.


def ordered_differences(
    values: Floats, is_first: Booleans | None, is_second: Booleans, ranks: Integers
) -> Floats:
    """The differences of these ranks, from 1, each row for one replicate. ±inf beyond their range.

    ``is_first`` is None for one sample.
    """
    second = np.sort(np.where(is_second, values, np.inf), axis=1)
    sizes = np.column_stack(
        [(is_second if is_first is None else is_first).sum(1), is_second.sum(1)]
    )
    if is_first is None:
        first, second = np.sort(np.where(is_second, -values / 2, np.inf), axis=1), second / 2
    else:
        first = np.sort(np.where(is_first, values, np.inf), axis=1)
    out = np.empty(ranks.shape)
    _select_each(first, second, sizes, is_first is None, ranks, out)
    return out


@batch_kernel
def _select_each(
    first: Floats, second: Floats, sizes: Integers, is_paired: bool, ranks: Integers, out: Floats
) -> None:
    for r in range(len(ranks)):
        a, b = first[r, : sizes[r, 0]], second[r, : sizes[r, 1]]
        count = len(b) * (len(b) + 1) // 2 if is_paired else len(a) * len(b)
        for at in range(ranks.shape[1]):
            rank = ranks[r, at]
            if 1 <= rank <= count:
                out[r, at] = _select(a, b, is_paired, rank)
            else:
                out[r, at] = math.inf if rank > count else -math.inf


@helper_kernel
def _select(first: Floats, second: Floats, is_paired: bool, rank: int) -> float:
    """The difference of this rank, by bisection, so that the differences are never listed."""
    low, high = second[0] - first[-1], second[-1] - first[0]
    while low < high < math.inf:
        middle = low / 2 + high / 2
        middle = middle if low <= middle < high else low
        count, j, below, above = 0, 0, low, high
        for i in range(len(first)):
            while j < len(second) and second[j] - first[i] <= middle:
                j += 1
            # For one sample, row i starts at its own subject, so that each pair counts once.
            count += max(j - (len(first) - 1 - i), 0) if is_paired else j
            below = max(below, second[j - 1] - first[i]) if j else below
            above = min(above, second[j] - first[i]) if j < len(second) else above
        low, high = (low, below) if count >= rank else (above, high)
    return low


_EXACT_BELOW = 50
_MOST_EXACT = 200


class RankSum(NamedTuple):
    """Wilcoxon's statistic, with its mean and variance under the null hypothesis.

    ``sizes`` is (replicate, 2): those of the two groups, or that of one sample and 0.
    """

    statistic: Floats
    mean: Floats
    variance: Floats
    sizes: Integers
    has_ties: Booleans


def _terms(model: Model, options: Options) -> tuple[str, ...]:
    return difference_term(model) if options["conf_int"] else (TEST,)


@method(one_grouping, optional_terms=_terms, takes_mu=True, **ONLY_A_TEST)
def rank_sum(
    design: Design,
    *,
    alternative: Alternative = "two_sided",
    mu: FiniteFloat = 0.0,
    exact: bool | None = None,
    correct: bool = True,
    conf_int: bool = False,
) -> Estimates:
    """Wilcoxon's rank-sum test; Kruskal–Wallis for several groups; signed ranks in Y ~ 1.

    As in R, the p-value is exact if there are no ties and each group has under 50 rows, unless
    ``exact`` says otherwise. Else it is normal, with a continuity correction if ``correct``.
    ``mu`` is the second group's shift, or the centre of one sample, under the null hypothesis.
    ``conf_int`` adds Hodges and Lehmann's estimate of that, with an interval.
    """
    groups, values = design.shared(grouped), for_each(design, column(design, -1))
    several = groups.counts > 2
    with np.errstate(all="ignore"):
        if group_columns(design.model):
            test, kruskal = _of_groups(design, values - mu * groups.codes if mu else values)
        else:
            test, kruskal = _of_signs(design, values - mu), np.zeros(design.replicates)
        may_be_exact = ~several & ~test.has_ties & (test.variance > 0) & (exact is not False)
        is_exact = may_be_exact & (
            test.sizes.max(axis=1) <= (_MOST_EXACT if exact else _EXACT_BELOW - 1)
        )
        below, above = _tails(test, is_exact, correct)
        two_sided = np.minimum(2 * np.minimum(below, above), 1)
        p_value = {"less": below, "greater": above}.get(alternative, two_sided)
    p_value[several] = chdtrc(groups.counts[several] - 1, kruskal[several])
    (name,) = design.model.outcome
    is_directed = is_one_sided(alternative) or mu != 0 or conf_int
    inexact = f"the p-value is not exact, as there are ties or over {_MOST_EXACT} rows in a group"
    fit = tested(
        np.where(several, kruskal, test.statistic),
        p_value,
        failures={
            **groups.failures,
            "mu, conf_int and one-sided tests need at most two groups": several & is_directed,
            not_finite(name): np.isnan(test.statistic),
            f"'{name}' is constant": ~(test.variance > 0),
        },
        warnings={inexact: ~is_exact & ~several} if exact else {},
    )
    return _with_shift(design, fit, is_exact, correct, alternative) if conf_int else fit


def _with_shift(
    design: Design, fit: Estimates, is_exact: Booleans, correct: bool, alternative: str
) -> Estimates:
    """The fit with the shift and its interval: the shifts not rejected, were there no ties."""
    codes, is_paired = design.shared(grouped).codes, not group_columns(design.model)
    is_second = design.present & (is_paired | (codes == 1))
    n = is_second.sum(axis=1)
    m = design.counts - n
    count = n * (n + 1) // 2 if is_paired else m * n
    variance = count * (2 * n + 1) / 12 if is_paired else count * (m + n + 1) / 12
    tail = (1 - design.level) / (1 if is_one_sided(alternative) else 2)
    least = (count / 2 - correct / 2 + ndtri(tail) * np.sqrt(variance) + 1).astype(np.int64)
    for at in np.flatnonzero(is_exact):
        least[at] = _exact_distribution(int(n[at]), int(m[at])).searchsorted(tail)
    least = np.maximum(least, 0)
    ranks = [
        (count + 1) // 2,
        count // 2 + 1,
        least * (alternative != "less"),
        count + 1 - least * (alternative != "greater"),
    ]
    is_first = None if is_paired else design.present & ~is_second
    found = ordered_differences(column(design, -1), is_first, is_second, np.column_stack(ranks))
    with np.errstate(invalid="ignore"):
        estimate = found[:, :2].mean(axis=1, keepdims=True)
    terms, lower, upper = difference_term(design.model), found[:, 2:3], found[:, 3:]
    return replace(fit, terms=terms, estimate=estimate, lower=lower, upper=upper)


def _of_groups(design: Design, values: Floats) -> tuple[RankSum, Floats]:
    """Mann and Whitney's count for the second group, and Kruskal and Wallis's statistic."""
    ranks, ties = _mid_ranks(design, values)
    data, n = moments(design, ranks), design.counts.astype(float)
    first, second = data.size[:2]
    rank_variance = (n**3 - n - ties) / (12 * (n - 1))
    statistic = np.round(second * (2 * data.mean[1] - second - 1)) / 2
    sizes = data.size[:2].T.astype(np.int64)
    test = RankSum(
        statistic, first * second / 2, first * second * rank_variance / n, sizes, ties > 0
    )
    return test, over_groups(data.size * (data.mean - (n + 1) / 2) ** 2) / rank_variance


def _of_signs(design: Design, values: Floats) -> RankSum:
    """The sum of the positive values' ranks. Zeros are left out."""
    ranks, ties = _mid_ranks(design, np.abs(values))
    zeros = ((values == 0) & design.present).sum(axis=1, dtype=float)
    n = design.counts - zeros
    statistic = ((ranks - zeros[:, None]) * ((values > 0) & design.present)).sum(axis=1)
    variance = n * (n + 1) * (2 * n + 1) / 24 - (ties - (zeros**3 - zeros)) / 48
    sizes = np.column_stack([n, np.zeros_like(n)]).astype(np.int64)
    return RankSum(statistic, n * (n + 1) / 4, variance, sizes, (ties > 0) | (zeros > 0))


def _tails(test: RankSum, is_exact: Booleans, correct: bool) -> tuple[Floats, Floats]:
    """The chances of a statistic at most and at least this large."""
    excess, sd = test.statistic - test.mean, np.sqrt(test.variance)
    below, above = ndtr((correct / 2 + excess) / sd), ndtr((correct / 2 - excess) / sd)
    keys = np.where(is_exact & np.isfinite(excess), test.sizes @ [_MOST_EXACT + 1, 1], 0)
    for key in np.unique(keys[keys > 0]).tolist():
        rows, cumulative = keys == key, _exact_distribution(*divmod(key, _MOST_EXACT + 1))
        statistic = test.statistic[rows].astype(np.int64)
        below[rows], above[rows] = cumulative[statistic], cumulative[::-1][statistic]
    return below, above


@lru_cache(maxsize=1024)
def _exact_distribution(first: int, second: int) -> Floats:
    """P(statistic ≤ k) from its generating function, in whole numbers that lose no digits.

    That is Π(1 + qⁱ) for one sample, and Π(1 − qⁿ⁺ⁱ)/(1 − qⁱ) for two.
    """
    ways = np.zeros(1 + (first * second or first * (first + 1) // 2), dtype=object)
    ways[0] = 1
    for i in range(1, first + 1):
        if not second:
            ways[i:] = ways[i:] + ways[:-i]
            continue
        ways[second + i :] = ways[second + i :] - ways[: -second - i]
        for start in range(i):
            ways[start::i] = ways[start::i].cumsum()
    return (ways.cumsum() / ways.sum()).astype(float)


def _mid_ranks(design: Design, values: Floats) -> tuple[Floats, Floats]:
    """The ranks, which are NaN if a value is not finite, and Σ(t³ − t) over ties of t values.

    `Groups.ranks` always sorts, and takes three to four times as long on scores and counts.
    """
    codes, counts = dense_ranks(values, design.counts)
    ranks, ties = np.zeros(codes.shape), np.zeros(len(codes))
    _share_ranks(codes, counts, design.counts, np.empty(design.n), ranks, ties)
    ranks[counts == 0] = np.nan
    return ranks, ties


@batch_kernel
def _share_ranks(
    codes: Integers, counts: Integers, sizes: Integers, table: Floats, ranks: Floats, ties: Floats
) -> None:
    for replicate in range(len(codes)):
        for code in range(counts[replicate]):
            table[code] = 0.0
        for subject in range(sizes[replicate]):
            table[codes[replicate, subject]] += 1
        below = 0.0
        for code in range(counts[replicate]):
            tied = table[code]
            table[code], below = below + (tied + 1) / 2, below + tied
            ties[replicate] += tied * (tied * tied - 1)
        for subject in range(sizes[replicate]):
            ranks[replicate, subject] = table[codes[replicate, subject]]
