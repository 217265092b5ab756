"""The log-rank test, and Harrington and Fleming's weighted forms of it."""

import numpy as np
from pydantic import FiniteFloat
from scipy.special import chdtrc

from simstudy.estimators.columns import grouped, some_grouping, usable
from simstudy.estimators.method import Variable, method
from simstudy.estimators.survival.risk_sets import (
    RiskSets,
    risk_sets,
    sum_at_risk,
    survival_outcome,
)
from simstudy.inference.design import Design
from simstudy.inference.estimates import (
    ONLY_A_TEST,
    Alternative,
    Estimates,
    directed,
    is_one_sided,
    tested,
)
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import helper_kernel, kernel, row_of

_MOST_GROUPS = 200
# A group whose variance, given the others, is less than this share of its own adds nothing.
_REDUNDANT = 1e-9


@method(survival_outcome, some_grouping, censoring=True, entry=True, **ONLY_A_TEST)
def log_rank(
    design: Design,
    *,
    alternative: Alternative = "two_sided",
    rho: FiniteFloat = 0.0,
    strata: Variable = None,
) -> Estimates:
    """The log-rank test that all groups have one hazard.

    Each event has the weight S^rho, where S is the Kaplan–Meier estimate just before it.
    ``greater`` alleges that the second group has the higher hazard.
    """
    groups, (sets, failures) = design.shared(grouped), design.shared(risk_sets)
    failures = {
        **groups.failures,
        **failures,
        f"there are over {_MOST_GROUPS} groups; cox takes a trend": groups.counts > _MOST_GROUPS,
    }
    if is_one_sided(alternative):
        failures["a one-sided test needs two groups"] = groups.counts > 2
    counts, results = groups.counts * usable(design, failures), np.zeros((3, design.replicates))
    work = np.empty((counts.max() + 3, design.n))
    _test_each(sets, groups.codes, counts, design.counts, rho, work, results)
    statistic, df, excess = results
    failures["no event occurs while two groups are at risk"] = df == 0
    p_value = directed(chdtrc(df, statistic), excess, alternative)
    return tested(statistic, p_value, df=df[:, None], failures=failures)


@kernel
def _test_each(
    sets: RiskSets,
    codes: Integers,
    counts: Integers,
    sizes: Integers,
    rho: float,
    work: Floats,
    results: Floats,
) -> None:
    """Fill the statistic, its df, and the second group's events beyond those expected."""
    for replicate in range(len(sizes)):
        groups, n, code = counts[replicate], sizes[replicate], row_of(codes, replicate)
        if not groups:
            continue
        order, events = sets.order[replicate], sets.events[replicate]
        member, tied, at_risk = work[-3, :n], work[-2, :n], work[-1, :n]
        for place in range(n):
            tied[place], at_risk[place] = 1.0, 0.0
        for group in range(groups):
            for place in range(n):
                member[place] = code[order[place]] == group
            sum_at_risk(sets, replicate, False, member, work[group])
            for place in range(n):
                at_risk[place] += work[group, place]
        ties = sets.ties[replicate]
        for run in range(ties[0]):
            for place in range(ties[2 * run + 1], ties[2 * run + 2]):
                tied[place] = ties[2 * run + 2] - ties[2 * run + 1]
        excess, variance = np.zeros(groups), np.zeros((groups, groups))
        for stratum in range(sets.strata[replicate, 0]):
            survival, weight, waiting = 1.0, 1.0, 0.0
            start = sets.strata[replicate, stratum] if stratum else 0
            for place in range(sets.strata[replicate, stratum + 1] - 1, start - 1, -1):
                if not events[place]:
                    continue
                if rho and not waiting:
                    weight, waiting = survival**rho, tied[place]
                    survival *= 1 - tied[place] / at_risk[place]
                waiting -= 1
                each = 1 / at_risk[place]
                spread = weight**2 * (at_risk[place] - tied[place]) / max(at_risk[place] - 1, 1.0)
                excess[code[order[place]]] += weight
                for group in range(groups):
                    share = work[group, place] * each
                    excess[group] -= weight * share
                    variance[group, group] += spread * share * (1 - share)
                    for other in range(group):
                        variance[group, other] -= spread * share * work[other, place] * each
        results[2, replicate] = excess[1]
        results[0, replicate], results[1, replicate] = _quadratic_form(excess, variance, member)


@helper_kernel
def _quadratic_form(excess: Floats, variance: Floats, own: Floats) -> tuple[float, float]:
    """u'V⁻u and the rank of V, by elimination. `cholesky` would stop at a redundant group."""
    statistic = rank = 0.0
    for group in range(len(excess)):
        own[group] = variance[group, group]
    for group in range(len(excess) - 1):
        pivot = variance[group, group]
        if pivot > _REDUNDANT * max(own[group], _REDUNDANT):
            statistic, rank = statistic + excess[group] ** 2 / pivot, rank + 1
            for later in range(group + 1, len(excess)):
                slope = variance[later, group] / pivot
                excess[later] -= slope * excess[group]
                for other in range(group + 1, later + 1):
                    variance[later, other] -= slope * variance[other, group]
    return statistic, rank
