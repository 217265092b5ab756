"""Sums over risk sets, in time proportional to the number of subjects."""

import numpy as np

from simstudy.estimators.survival.risk_sets import RiskSets
from simstudy.numerics.arrays import Floats
from simstudy.numerics.jit import formula_kernel, helper_kernel


@helper_kernel
def sum_at_risk(sets: RiskSets, replicate: int, efron: bool, values: Floats, out: Floats) -> None:
    """In the place of each event, the sum of ``values`` over those at risk.

    With ``efron``, the j-th of d tied events leaves out j/d of their own sum.
    """
    strata, ties, exits = sets.strata[replicate], sets.ties[replicate], sets.exits[replicate]
    changes = values
    if len(exits):
        changes = out
        for place in range(len(values)):
            out[place] = values[place]
        for place in range(len(values)):
            if exits[place] >= 0:
                out[exits[place]] -= values[place]
    start = 0
    for stratum in range(1, strata[0] + 1):
        _running_sum(changes, start, strata[stratum], 1, out)
        start = strata[stratum]
    for run in range(ties[0]):
        start, stop, share = ties[2 * run + 1], ties[2 * run + 2], 0.0
        for place in range(start, stop if efron else start):
            share += values[place]
        whole, share = out[stop - 1], share / (stop - start)
        for place in range(start, stop):
            out[place] = whole - (place - start) * share


@helper_kernel
def sum_while_at_risk(
    sets: RiskSets, replicate: int, efron: bool, values: Floats, out: Floats
) -> None:
    """In each subject's place, the sum of ``values`` over the events at which it is at risk.

    This is the transpose of `sum_at_risk`. ``values`` are zero where there is no event.
    """
    strata, ties, exits = sets.strata[replicate], sets.ties[replicate], sets.exits[replicate]
    start = 0
    for stratum in range(1, strata[0] + 1):
        _running_sum(values, strata[stratum] - 1, start - 1, -1, out)
        start = strata[stratum]
    # An exit is a later place, which these corrections have not reached when it is read.
    run = 0
    for place in range(len(values) if len(exits) or ties[0] else 0):
        if run < ties[0] and place == ties[2 * run + 1]:
            stop, left_out = ties[2 * run + 2], 0.0
            for tied in range(place, stop if efron else place):
                left_out += values[tied] * (tied - place)
            whole = out[place] - left_out / (stop - place)
            for tied in range(place, stop):
                out[tied] = whole
            run += 1
        if len(exits) and exits[place] >= 0:
            out[place] -= out[exits[place]]


@formula_kernel
def _running_sum(values: Floats, place: int, stop: int, step: int, out: Floats) -> None:
    """Four at a time, so that only one addition in four waits for the total."""
    total = 0.0
    while (stop - place) * step >= 4:
        a, b = np.uint64(place), np.uint64(place + step)
        c, d = np.uint64(place + 2 * step), np.uint64(place + 3 * step)
        one, two = values[a], values[a] + values[b]
        three, four = two + values[c], two + (values[c] + values[d])
        out[a], out[b], out[c] = total + one, total + two, total + three
        out[d] = total = total + four
        place += 4 * step
    while place != stop:
        out[place] = total = total + values[place]
        place += step
