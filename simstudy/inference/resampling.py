"""Resamples of rows or clusters, a method's fits to them, and the wild bootstrap's multipliers."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from simstudy.inference.design import Design
from simstudy.inference.groups import groups_of, units_of
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words, keep_freed_memory
from simstudy.numerics.groups import groups_by_appearance
from simstudy.numerics.jit import inner_kernel, kernel
from simstudy.numerics.random import next_word, normal, start_stream, stream_key, uniform, uniforms

_GOLDEN = (1 + math.sqrt(5)) / 2


@inner_kernel
def draw_multipliers(state: Words, key: Words, number: int, law: int, out: Floats) -> np.uint64:
    """Fill ``out`` for one resample, and return its seed. ``law`` is a place in `MULTIPLIERS`."""
    start_stream(state, key, number)
    seed = bits = next_word(state)
    if law == 0:
        for at in range(len(out)):
            bits = bits >> np.uint64(1) if at & 63 else next_word(state)
            out[at] = 2.0 * np.int64(bits & np.uint64(1)) - 1
    elif law == 1:
        for at in range(len(out)):
            out[at] = 1 - _GOLDEN if uniform(state) < _GOLDEN / math.sqrt(5) else _GOLDEN
    elif law == 2:
        for at in range(len(out)):
            point = int(6 * uniform(state))
            out[at] = (2 * (point & 1) - 1) * math.sqrt((point // 2 + 1) / 2)
    else:
        for at in range(len(out)):
            out[at] = normal(state)
    return seed


Statistic = Callable[[Design], Floats]
Copies = TypeVar("Copies")

# Copies are fitted in batches of about this many values: a few megabytes, to stay in the cache.
_BATCH_VALUES = 400_000
_LABELS = ("cluster", "absorb", "groups", "strata")


class Units(NamedTuple):
    """What is resampled or permuted: clusters, or else rows, within their blocks.

    Attributes
    ----------
    counts
        Each replicate's number of units.
    rows, starts
        The rows unit by unit, and where each unit starts among them.
    order, bounds
        The units block by block, and where each block starts among them.
    """

    counts: Integers
    rows: Integers
    starts: Integers
    order: Integers
    bounds: Integers


def sampling_units(design: Design) -> Units:
    """The clusters or rows to resample, within their blocks. Use ``design.shared``."""
    units = units_of(design)
    blocks = np.zeros((1, units.width), dtype=np.int64)
    if design.blocks is not None:
        blocks = np.take_along_axis(groups_of(design, "blocks").codes, units.first_rows, axis=1)
    of_units = groups_by_appearance(blocks, units.counts)
    return Units(units.counts, units.members, units.starts, of_units.members, of_units.starts)


def unit_failures(design: Design) -> dict[str, Booleans]:
    if design.cluster is None:
        return {}
    clusters = groups_of(design, "cluster")
    failures = {"there is only one cluster": clusters.counts < 2}
    if design.blocks is not None:
        blocks = groups_of(design, "blocks")
        failures["a cluster lies in more than one block"] = ~clusters.is_constant(blocks.codes)
    return failures


def streams(design: Design, purpose: str) -> Words:
    """The keys of the copies' streams, which depend only on the seeds and on ``purpose``.

    All the estimators of one data set therefore see the same copies.
    """
    return design.seeds[:, None] ^ stream_key(purpose)


def over_copies(
    design: Design,
    statistic: Callable[[Copies], Floats],
    counts: Integers | int,
    make: Callable[[Integers, Integers], Copies],
    size: int = 0,
) -> Floats:
    """``statistic`` on each replicate's copies, as (replicate, value, copy); NaN beyond them.

    ``make`` gives a batch of copies from the replicate and the number of each. A copy has ``size``
    values, or else as many as a replicate.
    """
    keep_freed_memory()
    exists = np.arange(np.max(counts)) < np.broadcast_to(counts, design.replicates)[:, None]
    parents, numbers = map(np.ascontiguousarray, np.nonzero(exists))
    step = max(1, _BATCH_VALUES // (size or design.columns[0].size))
    parts = [
        statistic(make(parents[first : first + step], numbers[first : first + step]))
        for first in range(0, len(parents), step)
    ]
    values = np.full((design.replicates, parts[0].shape[1], exists.shape[1]), np.nan)
    values[parents, :, numbers] = np.concatenate(parts)
    return values


def over_resamples(design: Design, statistic: Statistic, count: int, *, purpose: str) -> Floats:
    """``statistic`` on ``count`` resamples of each replicate, as (replicate, value, resample)."""
    keys, units = streams(design, purpose), design.shared(sampling_units)

    def make(parents: Integers, numbers: Integers) -> Design:
        picks = np.zeros((len(parents), units.order.shape[1]), dtype=np.int64)
        seeds = np.empty(len(parents), dtype=np.uint64)
        _draw(keys, units.order, units.bounds, parents, numbers, picks, seeds)
        return _of_units(design, parents, picks, units.counts[parents], seeds)

    return over_copies(design, statistic, count, make)


def over_jackknife(design: Design, statistic: Statistic) -> Floats:
    """``statistic`` without each unit in turn, as (replicate, value, unit), block by block."""
    units = design.shared(sampling_units)

    def make(parents: Integers, numbers: Integers) -> Design:
        order = units.order[parents]
        picks = np.where(np.arange(order.shape[1]) < numbers[:, None], order, np.roll(order, -1, 1))
        return _of_units(design, parents, picks, units.counts[parents] - 1, design.seeds[parents])

    return over_copies(design, statistic, np.maximum(units.counts, 1), make)


def copied(values: Floats, parents: Integers, rows: Integers, sizes: Integers) -> Floats:
    """These rows of each copy's parent, as (copy, column, row), with zeros beyond."""
    out = np.empty((len(parents), values.shape[1], max(int(sizes.max()), 1)))
    _copy(
        np.ascontiguousarray(values), parents if len(values) > 1 else 0 * parents, rows, sizes, out
    )
    return out


@inner_kernel
def draw_units(
    state: Words, order: Integers, bounds: Integers, space: Floats, picks: Integers
) -> None:
    """Draw one resample: from each block, as many units as it has."""
    uniforms(state, space[: bounds[-1]])
    if len(bounds) == 2:  # One block is in order already, and this loop vectorises.
        size = bounds[1]
        for at in range(size):
            picks[at] = np.int32(space[at] * size)
        return
    for block in range(len(bounds) - 1):
        first, size = bounds[block], bounds[block + 1] - bounds[block]
        for at in range(first, first + size):
            picks[at] = order[first + int(space[at] * size)]


def _of_units(
    design: Design, parents: Integers, picks: Integers, counts: Integers, seeds: Words
) -> Design:
    rows, sizes, repeats = picks, np.maximum(counts, 0), None
    if design.cluster is not None:
        units = design.shared(sampling_units)
        lengths = np.take_along_axis(np.diff(units.starts[parents]), picks, axis=1)
        sizes = (lengths * (np.arange(picks.shape[1]) < counts[:, None])).sum(axis=1)
        rows = np.empty((len(parents), max(sizes.max(), 1)), dtype=np.int64)
        repeats = np.zeros(rows.shape)
        _expand(units.rows, units.starts, parents, picks, counts, rows, repeats)
    columns = copied(design.columns, parents, rows, sizes)
    row_data = {
        name: copied(values, parents, rows, sizes) for name, values in design.row_data.items()
    }
    if repeats is not None:
        for (name, column), step in design.shared(_label_steps).items():
            (row_data[name] if name else columns)[:, column] += repeats * step[parents, None]
    is_ragged = (sizes != columns.shape[2]).any()
    return Design(
        design.model, columns, seeds, design.level, None, sizes if is_ragged else None, **row_data
    )


def _label_steps(design: Design) -> dict[tuple[str, int], Floats]:
    """What to add to the labels of groups within a cluster, each time that it is drawn again."""
    model, clusters, steps = design.model, groups_of(design, "cluster"), {}
    labels = {("", at): design.columns[:, at] for at in map(model.columns.index, model.units)}
    for name in design.row_data.keys() & _LABELS:
        labels |= {(name, at): each for at, each in enumerate(design.row_data[name].swapaxes(0, 1))}
    for key, values in labels.items():
        is_nested = groups_by_appearance(values, design.counts).is_constant(clusters.codes)
        steps[key] = is_nested * (2 * np.fmax.reduce(np.abs(values), axis=1) + 1)
    return steps


@kernel
def _draw(
    keys: Words,
    order: Integers,
    bounds: Integers,
    parents: Integers,
    numbers: Integers,
    picks: Integers,
    seeds: Words,
) -> None:
    state, space = np.empty(4, dtype=np.uint64), np.empty(picks.shape[1])
    for copy in range(len(parents)):
        start_stream(state, keys[parents[copy]], numbers[copy])
        seeds[copy] = next_word(state)
        draw_units(state, order[parents[copy]], bounds[parents[copy]], space, picks[copy])


@kernel
def _expand(
    members: Integers,
    starts: Integers,
    parents: Integers,
    picks: Integers,
    counts: Integers,
    rows: Integers,
    repeats: Floats,
) -> None:
    """The picked clusters' rows, each with how often its cluster was picked before."""
    for copy in range(len(parents)):
        times, filled, parent = np.zeros(picks.shape[1]), 0, parents[copy]
        for cluster in picks[copy, : counts[copy]]:
            for at in range(starts[parent, cluster], starts[parent, cluster + 1]):
                rows[copy, filled], repeats[copy, filled] = members[parent, at], times[cluster]
                filled += 1
            times[cluster] += 1


@kernel
def _copy(values: Floats, parents: Integers, rows: Integers, sizes: Integers, out: Floats) -> None:
    for copy in range(len(out)):
        for column in range(out.shape[1]):
            source, target, own = values[parents[copy], column], out[copy, column], rows[copy]
            # Unsigned indices spare the test for negative ones.
            for row in range(np.uint64(sizes[copy])):
                target[row] = source[np.uint64(own[row])]
            for beyond in range(sizes[copy], len(target)):
                target[beyond] = 0.0
