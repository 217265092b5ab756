"""Who is at risk at each event, for right-censored times with strata and late entry.

Subjects are put in order of stratum and then of falling time, so that a sum over a risk set is a
running sum. Among equal times the events come last.
"""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import (
    Failures,
    column,
    for_each,
    in_any_row,
    not_finite,
    row_data,
    unusable_extras,
)
from simstudy.estimators.design import Design, Model
from simstudy.estimators.method import Options
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import helper_kernel, kernel, row_of
from simstudy.numerics.ranking import dense_ranks


class FollowUp(NamedTuple):
    """``time`` and ``event`` are (replicate, subject)."""

    time: Floats
    event: Booleans
    failures: Failures


class RiskSets(NamedTuple):
    """Each array has a row for each replicate. A place is a position in ``order``.

    Attributes
    ----------
    order
        The subject in each place.
    events
        1 in the place of an event, and else 0.
    strata
        The number of strata, and then the place after the last of each.
    ties
        The number of runs of tied events, and then each run's first place and the one after it.
    exits
        For each place, the first whose time is not after its subject's entry, or −1 if there is
        none. It has no columns if nobody enters late.
    """

    order: Integers
    events: Floats
    strata: Integers
    ties: Integers
    exits: Integers


def survival_outcome(model: Model, options: Options) -> str | None:
    return None if model.censored else "needs an outcome such as Surv(time, event)"


def follow_up(design: Design) -> FollowUp:
    """Call it through ``design.shared``."""
    time, upper = column(design, -2), column(design, -1)
    event = for_each(design, time) == upper
    failures = unusable_extras(design)
    if in_any_row(design, ~(np.isfinite(time) & (event | (upper == np.inf)))).any():
        name, status = design.model.outcome
        failures |= {
            not_finite(name): in_any_row(design, np.isnan(time) | (time == np.inf)),
            f"'{status}' is neither 0 nor 1": in_any_row(design, np.isnan(upper)),
            "an outcome is left- or interval-censored, which aft allows": in_any_row(
                design, (time == -np.inf) | ~(event | (upper == np.inf))
            ),
        }
    if design.model.entry:
        too_late = design.extra["entry"][:, 0] >= time
        failures["a row does not start before it stops"] = in_any_row(design, too_late)
    failures["no events: every outcome is right-censored"] = ~in_any_row(design, event)
    return FollowUp(np.require(for_each(design, time), float, "CW"), event, failures)


def risk_sets(design: Design) -> tuple[RiskSets, Failures]:
    """Call it through ``design.shared``."""
    time, event, failures = design.shared(follow_up)
    replicates, n = time.shape
    keys = -time if design.sizes is None else np.where(design.present, -time, np.inf)
    order, strata = np.argsort(keys, axis=1), np.zeros((1, n), np.int64)
    if "strata" in design.extra:
        strata, is_finite = _strata(design)
        failures = failures | {not_finite("strata"): ~is_finite}
        places = np.take_along_axis(strata, order, axis=1) * n + np.arange(n)
        order = np.take_along_axis(order, np.sort(places, axis=1) % n, axis=1)
    sets = RiskSets(
        order,
        np.empty((replicates, n)),
        np.empty((replicates, n + 1), np.int64),
        np.empty((replicates, n + 1), np.int64),
        np.empty((replicates, n if design.model.entry else 0), np.int64),
    )
    _arrange(time, event, strata, design.counts, sets)
    if design.model.entry:
        _find_exits(time, row_data(design, "entry", 0.0), sets)
    return sets, failures


def _strata(design: Design) -> tuple[Integers, Booleans]:
    """A number for each combination of the stratifying variables. The padding's is the last."""
    codes, is_finite = np.zeros((design.replicates, design.n), np.int64), True
    for values in design.extra["strata"].swapaxes(0, 1):
        ranks = dense_ranks(for_each(design, values), design.counts)
        codes = dense_ranks(codes * ranks.counts[:, None] + ranks.codes, design.counts).codes
        is_finite &= ranks.counts > 0
    return np.where(design.present, codes, design.n), np.asarray(is_finite)


@kernel
def _arrange(
    times: Floats, is_event: Booleans, codes: Integers, sizes: Integers, sets: RiskSets
) -> None:
    for replicate in range(len(sizes)):
        time, event, stratum = times[replicate], is_event[replicate], row_of(codes, replicate)
        order, events = sets.order[replicate], sets.events[replicate]
        strata, ties = sets.strata[replicate], sets.ties[replicate]
        n, start, stratum_count, tie_count = sizes[replicate], 0, 0, 0
        while start < n:
            subject, stop = order[start], start + 1
            while stop < n and stratum[order[stop]] == stratum[subject]:
                if time[order[stop]] != time[subject]:
                    break
                stop += 1
            else:
                stratum_count += 1
                strata[stratum_count] = stop
            if stop == start + 1:
                events[start] = event[subject]
            else:
                first = _events_last(order[start:stop], event, events[start:stop]) + start
                if stop - first > 1:
                    tie_count += 1
                    ties[2 * tie_count - 1], ties[2 * tie_count] = first, stop
            start = stop
        strata[0], ties[0] = stratum_count, tie_count


@helper_kernel
def _events_last(subjects: Integers, event: Booleans, events: Floats) -> int:
    """Put tied subjects in an order that their batch does not affect; count the censored."""
    size, gap, censored = len(event), len(subjects), 0
    for at in range(len(subjects)):
        censored += not event[subjects[at]]
        subjects[at] += size * event[subjects[at]]
    while gap > 1:  # Shell's sort, which compiles in a fraction of the time of Numba's own.
        gap = max(gap * 4 // 11, 1)
        for at in range(gap, len(subjects)):
            key, place = subjects[at], at
            while place >= gap and subjects[place - gap] > key:
                subjects[place], place = subjects[place - gap], place - gap
            subjects[place] = key
    for at in range(len(subjects)):
        events[at] = at >= censored
        subjects[at] -= size * (at >= censored)
    return censored


@kernel
def _find_exits(times: Floats, entries: Floats, sets: RiskSets) -> None:
    for replicate in range(len(times)):
        time, entry, order = times[replicate], row_of(entries, replicate), sets.order[replicate]
        start = 0
        for stratum in range(sets.strata[replicate, 0]):
            stop = sets.strata[replicate, stratum + 1]
            for place in range(start, stop):
                low, high = place + 1, stop
                while low < high:
                    middle = (low + high) // 2
                    if time[order[middle]] <= entry[order[place]]:
                        high = middle
                    else:
                        low = middle + 1
                sets.exits[replicate, place] = low if low < stop else -1
            start = stop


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
        source, target, total = changes[start : strata[stratum]], out[start:], 0.0
        for place in range(len(source)):
            total += source[place]
            target[place] = total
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
        total = 0.0
        for place in range(strata[stratum] - 1, start - 1, -1):
            total += values[np.uint64(place)]
            out[np.uint64(place)] = total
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
