"""Risk sets of right-censored times with strata and late entry, and sums over them.

Subjects are put in order of stratum and then of falling time, so that a sum over a risk set is a
running sum. Among equal times the events come last. As in R's survival package, times that differ
only by rounding error are equal.
"""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.columns import (
    Failures,
    column,
    for_each,
    in_any_row,
    not_finite,
    unusable_offset_or_entry,
    values_or,
)
from simstudy.estimators.method import Options
from simstudy.inference.design import Design, Model
from simstudy.numerics.arrays import Booleans, Floats, Integers, for_kernels
from simstudy.numerics.jit import batch_kernel, formula_kernel, helper_kernel, row_of
from simstudy.numerics.ranking import dense_ranks

_LARGEST = np.int64(2**63 - 1)
# R ties times that are closer than this, or than this share of their mean.
_NEARLY_TIED = 2.0**-26
# That would merge real differences among times with a tiny unit, a huge origin or a long tail. So
# the gap must also be within these shares of the times' range, and of the time itself.
_OF_RANGE, _OF_TIME = 1e-7, 1e-5


class FollowUp(NamedTuple):
    """The (replicate, row) times and event indicators, with any failures."""

    time: Floats
    event: Booleans
    failures: Failures


class RiskSets(NamedTuple):
    """The risk sets of each replicate. A place is a position in ``order``.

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
    """The design's times and events. Use ``design.shared``."""
    time, upper = column(design, -2), column(design, -1)
    event = for_each(design, time) == upper
    failures = unusable_offset_or_entry(design)
    if in_any_row(design, ~(np.isfinite(time) & (event | (upper == np.inf)))).any():
        name, status = design.model.outcome
        failures |= {
            not_finite(name): in_any_row(design, np.isnan(time) | (time == np.inf)),
            f"'{status}' is neither 0 nor 1": in_any_row(design, np.isnan(upper)),
            "an outcome is left- or interval-censored, which aft allows": in_any_row(
                design, (time == -np.inf) | ~(event | (upper == np.inf))
            ),
        }
    if design.entry is not None:
        too_late = design.entry[:, 0] >= time
        failures["a row does not start before it stops"] = in_any_row(design, too_late)
    failures["no events: every outcome is right-censored"] = ~in_any_row(design, event)
    return FollowUp(for_kernels(for_each(design, time)), event, failures)


def risk_sets(design: Design) -> tuple[RiskSets, Failures]:
    """The design's risk sets, with any failures. Use ``design.shared``."""
    time, event, failures = design.shared(follow_up)
    replicates, n = time.shape
    order, has_close = _latest_first(time, event, design.counts)
    strata, tolerances = np.zeros((1, n), np.int64), np.zeros(replicates)
    if len(close := np.flatnonzero(has_close | design.model.entry)):
        time = time.copy()
        _join_near_ties(time, event, design.counts, close, order, tolerances)
    if design.strata is not None:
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
        _find_exits(time, values_or(design, design.entry, 0.0), tolerances, sets)
    return sets, failures


def _latest_first(time: Floats, event: Booleans, sizes: Integers) -> tuple[Integers, Booleans]:
    """The rows in order of falling time, then event, then position; the padding comes last.

    Sorting whole numbers that hold all three is several times as fast as `numpy.argsort`. They
    lack the last digits of the time, so a replicate in which those matter is sorted again.
    It also returns the replicates that may have nearly tied times.
    """
    order, bits = np.empty(time.shape, np.int64), time.shape[1].bit_length()
    _pack(time, event, sizes, bits, order)
    order.sort(axis=1)
    is_wrong, has_close = np.empty((2, len(time)), dtype=bool)
    _unpack(time, sizes, bits, order, is_wrong, has_close)
    for at in np.flatnonzero(is_wrong):
        order[at, : sizes[at]] = np.lexsort([event[at, : sizes[at]], -time[at, : sizes[at]]])
    return order, has_close


@batch_kernel
def _pack(times: Floats, events: Booleans, sizes: Integers, bits: int, keys: Integers) -> None:
    for replicate in range(len(sizes)):
        time, event, key = times[replicate], events[replicate], keys[replicate]
        for subject in range(len(key)):
            word = np.float64(0.0 - time[subject]).view(np.int64)
            word = word ^ _LARGEST if word < 0 else word
            word = word if subject < sizes[replicate] else _LARGEST
            is_last = np.int64(event[subject] | (subject >= sizes[replicate]))
            key[subject] = (word >> (bits + 1) << 1 | is_last) << bits | subject


@batch_kernel
def _unpack(
    times: Floats,
    sizes: Integers,
    bits: int,
    keys: Integers,
    is_wrong: Booleans,
    has_close: Booleans,
) -> None:
    for replicate in range(len(sizes)):
        time, order, rises, close = times[replicate], keys[replicate], 0, 0
        for place in range(len(order)):
            order[place] &= (1 << bits) - 1
        before, last = time[order[0]], time[order[max(sizes[replicate] - 1, 0)]]
        widest = _NEARLY_TIED * max(1.0, abs(before), abs(last))
        for place in range(1, sizes[replicate]):
            now = time[np.uint64(order[place])]
            rises += now > before
            close += (now != before) & (before - now <= widest)
            before = now
        is_wrong[replicate], has_close[replicate] = rises > 0, close > 0


@batch_kernel
def _join_near_ties(
    times: Floats,
    events: Booleans,
    sizes: Integers,
    replicates: Integers,
    orders: Integers,
    tolerances: Floats,
) -> None:
    """Give each run of nearly tied times its earliest, and put its events last again."""
    for r in replicates:
        time, event, order = times[r], events[r], orders[r, : sizes[r]]
        total, distinct, least, now = 0.0, 0, np.inf, np.nan
        for place in range(len(order)):
            before, now = now, time[np.uint64(order[place])]
            total += abs(now) if now != before else 0.0
            distinct += now != before
            least = before - now if 0 < before - now < least else least
        span = time[orders[r, 0]] - now
        tolerance = min(_NEARLY_TIED * max(1.0, total / max(distinct, 1)), _OF_RANGE * span)
        tolerances[r] = tolerance
        if not least <= tolerance:
            continue
        stop, earliest, is_mixed = len(order), now, False
        for place in range(len(order) - 2, -2, -1):
            before, now = now, time[np.uint64(order[max(place, 0)])]
            if place >= 0 and now - before <= min(tolerance, _OF_TIME * abs(before)):
                is_mixed |= now != before
                continue
            front = place + 1
            for at in range(front, stop if is_mixed else front):
                subject = order[at]
                time[subject] = earliest
                if not event[subject]:
                    order[at], order[front] = order[front], subject
                    front += 1
            stop, earliest, is_mixed = place + 1, now, False


def _strata(design: Design) -> tuple[Integers, Booleans]:
    """A number for each combination of the stratifying variables. The padding's is the last."""
    codes = np.zeros((design.replicates, design.n), np.int64)
    is_finite = np.ones(design.replicates, dtype=bool)
    assert design.strata is not None
    for values in design.strata.swapaxes(0, 1):
        ranks = dense_ranks(for_each(design, values), design.counts)
        codes = dense_ranks(codes * ranks.counts[:, None] + ranks.codes, design.counts).codes
        is_finite &= ranks.counts > 0
    return np.where(design.present, codes, design.n), is_finite


@batch_kernel
def _arrange(
    times: Floats, is_event: Booleans, codes: Integers, sizes: Integers, sets: RiskSets
) -> None:
    for replicate in range(len(sizes)):
        time, event, stratum = times[replicate], is_event[replicate], row_of(codes, replicate)
        order, events = sets.order[replicate], sets.events[replicate]
        strata, ties = sets.strata[replicate], sets.ties[replicate]
        stratum_count, tie_count, before, last_run = 0, 0, np.uint64(order[0]), -1
        for place in range(sizes[replicate]):
            subject = np.uint64(order[place])
            events[place] = event[subject]
            if stratum[subject] != stratum[before]:
                stratum_count += 1
                strata[stratum_count] = place
            elif (time[subject] == time[before]) & event[before] & (place > 0):
                if last_run != place:
                    tie_count += 1
                    ties[2 * tie_count - 1] = place - 1
                ties[2 * tie_count] = last_run = place + 1
            before = subject
        strata[stratum_count + 1] = sizes[replicate]
        strata[0], ties[0] = stratum_count + 1, tie_count


@batch_kernel
def _find_exits(times: Floats, entries: Floats, tolerances: Floats, sets: RiskSets) -> None:
    for replicate in range(len(times)):
        time, entry, order = times[replicate], row_of(entries, replicate), sets.order[replicate]
        start = 0
        for stratum in range(sets.strata[replicate, 0]):
            stop = sets.strata[replicate, stratum + 1]
            for place in range(start, stop):
                low, high = place + 1, stop
                own, entered = time[order[place]], entry[order[place]]
                entered += min(tolerances[replicate], _OF_TIME * abs(entered))
                # However short a row is, it is at risk at its own time.
                entered = entered if entered < own else np.nextafter(own, -np.inf)
                while low < high:
                    middle = (low + high) // 2
                    if time[order[middle]] <= entered:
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
