"""The rows of each data set in groups, and the sums, orders and look-ups that follow from them.

Arrays are (replicate, row), or have one row that stands for every replicate. A table is
(replicate, group). Time and memory are linear in rows and groups, apart from sorting.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.jit import kernel
from simstudy.numerics.ranking import dense_ranks


@dataclass(frozen=True, eq=False)
class Groups:
    """The rows of each data set in groups. ``codes`` number the groups from 0; -1 is in none."""

    codes: Integers
    counts: Integers
    """How many groups each replicate has."""
    is_whole: bool = False
    """Whether there is one group, with every row in it."""
    in_runs: bool = False
    """Whether each group's rows are next to one another, which makes sums faster."""
    order: Integers | None = None
    """The order in which the rows are taken, if it is not that in which they stand."""
    _earlier: dict[int, Integers] = field(default_factory=dict)

    @cached_property
    def width(self) -> int:
        return max(int(self.counts.max()), 1)

    @cached_property
    def sizes(self) -> Floats:
        return self.sums(np.ones((1, self.codes.shape[1])))

    @cached_property
    def starts(self) -> Integers:
        """Where each group begins once rows are arranged by group, and where the last ends."""
        starts = np.zeros((len(self.sizes), self.width + 1), np.int64)
        starts[:, 1:] = self.sizes.cumsum(axis=1)
        return starts

    @cached_property
    def members(self) -> Integers:
        """The rows, group after group."""
        in_place = np.arange(self.codes.shape[1])[np.newaxis]
        return self._arranged(in_place if self.order is None else self.order)

    @cached_property
    def first_rows(self) -> Integers:
        at = np.minimum(self.starts[:, :-1], self.codes.shape[1] - 1)
        return np.where(self.sizes > 0, np.take_along_axis(self.members, at, axis=1), -1)

    def among(self, condition: Floats) -> "Groups":
        """The groups without the rows in which the condition is false or missing."""
        return Groups((self.codes + 1) * (np.abs(self._plain(condition)) > 0) - 1, self.counts)

    def ordered(self, keys: Sequence[Floats]) -> "Groups":
        """The groups with their rows ordered by the keys. A row that lacks one is in no group."""
        table = np.stack(np.broadcast_arrays(self.codes, *map(self._plain, reversed(keys)))[1:])
        codes = np.where(np.isnan(table).any(axis=0), -1, self.codes)
        order = np.argsort(table[-1])  # Several times as fast as a sort that keeps ties in order.
        if (np.diff(np.take_along_axis(table[-1], order, 1)) == 0).any() or np.isinf(table).any():
            order = np.lexsort(table)
        return Groups(codes, self.counts, order=np.ascontiguousarray(order))

    def spread(self, table: Floats) -> Floats:
        """Each row's entry of the table."""
        return table if self.is_whole else take(table, self.codes)

    def sums(self, values: Floats) -> Floats:
        values = self._plain(values)
        if self.is_whole:
            return values.sum(axis=1, keepdims=True)
        table = self._table(values, 0.0)
        (_add_up_runs if self.in_runs else _add_up)(values, self.codes, table)
        return table[:, :-1]

    def product_sums(self, columns: Floats, factor: Floats) -> Floats:
        """(replicate, column, group): the sums of each column times ``factor``."""
        out = np.zeros((len(columns), columns.shape[1], self.width))
        _add_up_products(
            np.ascontiguousarray(columns), np.ascontiguousarray(factor), self.codes, out
        )
        return out

    def is_constant(self, values: Floats | Integers) -> Booleans:
        """Whether all the rows of each group have one value, in each replicate."""
        values = self._plain(values)
        out = np.ones(max(len(values), len(self.codes)), dtype=bool)
        _find_varying(values, self.codes, np.empty(self.width, np.int64), out)
        return out

    def greatest(self, values: Floats) -> Floats:
        values = self._plain(values)
        table = self._table(values, -math.inf)
        _find_greatest(values, self.codes, table)
        return np.where(self.sizes > 0, table[:, :-1], np.nan)

    def running_sums(self, values: Floats) -> Floats:
        values = self._plain(values)
        table = self._table(values, 0.0)
        out = np.empty((len(table), values.shape[1]))
        _accumulate(values, self.codes, table, out)
        return out

    def running(self, join: np.ufunc, values: Floats) -> Floats:
        """Each group's sum, product, maximum or minimum so far."""
        if join is np.add and self.order is None:
            return self.running_sums(values)
        values = self._plain(values)
        out = np.full((max(len(values), len(self.members)), values.shape[1]), np.nan)
        kind = (np.add, np.multiply, np.maximum, np.minimum).index(join)
        _join_so_far(values, self.members, self.starts, kind, out)
        return out

    def earlier_rows(self, steps: int) -> Integers:
        """The row that is ``steps`` before each in its group (after, if negative), or -1."""
        if steps not in self._earlier:
            out = np.full(self.codes.shape, -1)
            _look_back(self.members, self.starts, steps, out)
            self._earlier[steps] = out
        return self._earlier[steps]

    def at_time(self, times: Floats, steps: int) -> Integers:
        """The row of each one's group whose time is ``steps`` less, or -1. Times count from 1."""
        times = self._plain(times)
        out = np.full((max(len(times), len(self.codes)), times.shape[1]), -1)
        row_at = np.full(int(np.fmax.reduce(times, axis=None, initial=0)) + 1, -1)
        _look_back_in_time(times, self.members, self.starts, steps, row_at, out)
        return out

    def in_order(self, values: Floats) -> Floats:
        """The values group after group, each from its least to its greatest, then missing ones."""
        values = self._plain(values)
        if self.width == 1:
            inside = values if self.is_whole else np.where(self.codes == 0, values, np.nan)
            return np.sort(inside, axis=1)
        return take(values, self._arranged(np.argsort(values, axis=1)))

    def quantiles(self, in_order: Floats, probability: float) -> Floats:
        """Each group's quantile, by R's default, type 7."""
        table = np.full((len(in_order), self.width), np.nan)
        _interpolate(in_order, self.starts, probability, table)
        return table

    def trimmed_means(self, in_order: Floats, share: float) -> Floats:
        table = np.full((len(in_order), self.width), np.nan)
        _average_middles(in_order, self.starts, share, table)
        return table

    def ranks(self, values: Floats) -> Floats:
        """Ranks within groups from 1, with ties averaged. A group with a missing value has none."""
        values = self._plain(values)
        order = self._arranged(np.argsort(values, axis=1))
        out = np.full(order.shape, np.nan)
        _average_ranks(values, order, self.starts, out)
        return out

    def _plain(self, values: Floats | Integers) -> Floats:
        return plain(values, self.codes.shape[1])

    def _table(self, values: Floats, fill: float) -> Floats:
        """A filled table for the groups. An extra column, at the code -1, takes the other rows."""
        return np.full((max(len(values), len(self.codes)), self.width + 1), fill)

    def _arranged(self, order: Integers) -> Integers:
        out = np.full((max(len(order), len(self.codes)), order.shape[1]), -1)
        _arrange(order, self.codes, self.starts, np.empty(self.width, np.int64), out)
        return out


def find_groups(keys: Sequence[Floats], length: int, sizes: Integers | None = None) -> Groups:
    """Groups of rows with equal keys, in the keys' order. Padding and missing keys are in none."""
    keys = [plain(key, length) for key in keys]
    shape = max([1 if sizes is None else len(sizes), *map(len, keys)]), length
    if len(keys) == 1:
        codes, counts = np.empty(shape, np.int64), np.empty(shape[0], np.int64)
        if _number_runs(
            keys[0], np.full(shape[0], length if sizes is None else sizes), codes, counts
        ):
            return Groups(codes, counts, in_runs=True)
    inside = np.ones((1, length), bool) if sizes is None else np.arange(length) < sizes[:, None]
    if not keys:
        return Groups(inside - 1, np.ones(1, np.int64), is_whole=sizes is None, in_runs=True)
    for key in keys:
        inside = inside & (key == key)
    is_complete = np.count_nonzero(inside) == (inside.size if sizes is None else sizes.sum())

    def ranked(key: Floats) -> tuple[Integers, Integers]:
        key = np.broadcast_to(key, shape)
        if not is_complete:  # Standing in for the rows outside, a key that is there adds no group.
            key = np.where(inside, key, np.take_along_axis(key, inside.argmax(1)[:, None], 1))
        ranks = dense_ranks(key, sizes)
        return ranks if ranks.counts.all() else dense_ranks(np.nan_to_num(key), sizes)

    codes, counts = ranked(keys[0])
    for key in keys[1:]:
        inner, inner_counts = ranked(key)
        codes, counts = ranked((codes * inner_counts[:, np.newaxis] + inner).astype(float))
    if sizes is None and is_complete:
        return Groups(codes, counts)
    return Groups((codes + 1) * inside - 1, counts * inside.any(axis=1))


def groups_by_appearance(labels: Floats | Integers, sizes: Integers) -> Groups:
    """Groups numbered as they first appear, so that a resample does not depend on labels."""
    shape = len(sizes), labels.shape[-1]
    # Adding zero makes a copy in which −0 has the bits of 0.
    bits = np.add(np.broadcast_to(labels, shape), 0.0, out=np.empty(shape)).view(np.uint64)
    codes, counts = np.full(shape, -1), np.empty_like(sizes)
    table = np.empty(2 << shape[1].bit_length(), dtype=np.int64)
    _number_by_appearance(bits, sizes, table, codes, counts)
    return Groups(codes, counts)


def plain(values: Any, length: int) -> Floats:
    """The values as kernels take them: contiguous, and with one row if that is only repeated."""
    values = np.atleast_2d(values)
    if values.strides[0] == 0:
        values = values[:1]
    if values.shape[1] != length:
        values = np.broadcast_to(values, (len(values), length))
    return np.require(values, float, ["C", "W"])


def zero_padded(values: Floats, sizes: Integers) -> Floats:
    """A variable or a block with zeros beyond each size. It is overwritten, unless it is a view."""
    values = np.require(values, float, ["C", "W"])
    _clear(values.reshape(-1, values.shape[-1]), sizes)
    return values


def take(values: Floats, positions: Integers) -> Floats:
    """``values[r, positions[r, i]]``, and NaN at the position -1."""
    values = plain(values, values.shape[1])
    out = np.empty((max(len(values), len(positions)), positions.shape[1]))
    _take(values, np.require(positions, np.int64, ["C", "W"]), out)
    return out


@kernel
def _clear(values: Floats, sizes: Integers) -> None:
    for at in range(len(values)):
        for row in range(sizes[at % len(sizes)], values.shape[1]):
            values[at, row] = 0.0


@kernel
def _take(values: Floats, positions: Integers, out: Floats) -> None:
    for replicate in range(len(out)):
        source, at = values[replicate % len(values)], positions[replicate % len(positions)]
        for row in range(len(at)):
            out[replicate, row] = source[np.uint64(at[row])] if at[row] >= 0 else math.nan


@kernel
def _number_runs(keys: Floats, sizes: Integers, codes: Integers, counts: Integers) -> bool:
    """Number the runs of equal keys. False as soon as a key is missing or below the last."""
    for replicate in range(len(codes)):
        key, code = keys[replicate % len(keys)], codes[replicate]
        count, last = 0, -math.inf
        for row in range(sizes[replicate]):
            if not key[row] >= last or key[row] == -math.inf:
                return False
            count, last = count + (key[row] > last), key[row]
            code[row] = count - 1
        for row in range(sizes[replicate], len(code)):
            code[row] = -1
        counts[replicate] = count
    return True


@kernel
def _number_by_appearance(
    labels: Words, sizes: Integers, table: Integers, codes: Integers, counts: Integers
) -> None:
    """Number groups as they first appear. ``table`` is a hash table of their first rows."""
    mask = len(table) - 1
    for replicate in range(len(codes)):
        own, count, code = labels[replicate], 0, 0
        for slot in range(len(table)):
            table[slot] = -1
        for row in range(sizes[replicate]):
            if row == 0 or own[row] != own[row - 1]:
                mixed = (own[row] ^ (own[row] >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
                slot = int(np.int64(mixed >> np.uint64(32)) & mask)
                while table[slot] >= 0 and own[table[slot]] != own[row]:
                    slot = (slot + 1) & mask
                if table[slot] < 0:
                    table[slot], code = row, count
                    count += 1
                else:
                    code = codes[replicate, table[slot]]
            codes[replicate, row] = code
        counts[replicate] = count


@kernel
def _add_up_runs(values: Floats, codes: Integers, table: Floats) -> None:
    """The sums of `_add_up` to the last bit, without a trip to memory for each row."""
    for replicate in range(len(table)):
        x, code = values[replicate % len(values)], codes[replicate % len(codes)]
        group, total = -1, 0.0
        for row in range(len(x)):
            if code[row] != group:
                table[replicate, group], group, total = total, code[row], 0.0
            total += x[row]
        table[replicate, group] = total


@kernel
def _add_up(values: Floats, codes: Integers, table: Floats) -> None:
    for replicate in range(len(table)):
        x, code = values[replicate % len(values)], codes[replicate % len(codes)]
        for row in range(len(x)):
            table[replicate, code[row]] += x[row]


@kernel
def _add_up_products(columns: Floats, factor: Floats, codes: Integers, out: Floats) -> None:
    for replicate in range(len(out)):
        code = codes[replicate % len(codes)]
        for column in range(out.shape[1]):
            # A run of one group's rows is summed in a register.
            group, total = -1, 0.0
            for row in range(len(code)):
                if code[row] != group:
                    if group >= 0:
                        out[replicate, column, group] += total
                    group, total = code[row], 0.0
                total += columns[replicate, column, row] * factor[replicate, row]
            if group >= 0:
                out[replicate, column, group] += total


@kernel
def _find_varying(values: Floats, codes: Integers, first: Integers, is_constant: Booleans) -> None:
    for replicate in range(len(is_constant)):
        x, code = values[replicate % len(values)], codes[replicate % len(codes)]
        for group in range(len(first)):
            first[group] = -1
        for row in range(len(x)):
            if code[row] < 0:
                continue
            if first[code[row]] < 0:
                first[code[row]] = row
            elif x[row] != x[first[code[row]]]:
                is_constant[replicate] = False
                break


@kernel
def _find_greatest(values: Floats, codes: Integers, table: Floats) -> None:
    for replicate in range(len(table)):
        x, code = values[replicate % len(values)], codes[replicate % len(codes)]
        for row in range(len(x)):
            if x[row] > table[replicate, code[row]] or x[row] != x[row]:
                table[replicate, code[row]] = x[row]


@kernel
def _accumulate(values: Floats, codes: Integers, table: Floats, out: Floats) -> None:
    for replicate in range(len(table)):
        x, code = values[replicate % len(values)], codes[replicate % len(codes)]
        table[replicate, -1] = math.nan
        for row in range(len(x)):
            table[replicate, code[row]] += x[row]
            out[replicate, row] = table[replicate, code[row]]


@kernel
def _join_so_far(
    values: Floats, members: Integers, starts: Integers, kind: int, out: Floats
) -> None:
    for replicate in range(len(out)):
        x, edges = values[replicate % len(values)], starts[replicate % len(starts)]
        rows, so_far = members[replicate % len(members)], 0.0
        for group in range(len(edges) - 1):
            for at in range(edges[group], edges[group + 1]):
                new = x[rows[at]]
                if at == edges[group] or new != new:
                    so_far = new
                elif kind < 2:
                    so_far = so_far + new if kind == 0 else so_far * new
                elif new > so_far if kind == 2 else new < so_far:
                    so_far = new
                out[replicate, rows[at]] = so_far


@kernel
def _arrange(
    order: Integers, codes: Integers, starts: Integers, free: Integers, out: Integers
) -> None:
    for replicate in range(len(out)):
        code = codes[replicate % len(codes)]
        for group in range(len(free)):
            free[group] = starts[replicate % len(starts), group]
        for row in order[replicate % len(order)]:
            if code[row] >= 0:
                out[replicate, free[code[row]]] = row
                free[code[row]] += 1


@kernel
def _look_back(members: Integers, starts: Integers, steps: int, out: Integers) -> None:
    for replicate in range(len(out)):
        for group in range(starts.shape[1] - 1):
            first, stop = starts[replicate, group], starts[replicate, group + 1]
            for at in range(first + max(steps, 0), stop + min(steps, 0)):
                out[replicate, members[replicate, at]] = members[replicate, at - steps]


@kernel
def _look_back_in_time(
    times: Floats, members: Integers, starts: Integers, steps: int, row_at: Integers, out: Integers
) -> None:
    for replicate in range(len(out)):
        time, edges = times[replicate % len(times)], starts[replicate % len(starts)]
        rows = members[replicate % len(members)]
        for group in range(len(edges) - 1):
            for at in range(edges[group], edges[group + 1]):
                if time[rows[at]] >= 0:
                    row_at[int(time[rows[at]])] = rows[at]
            for at in range(edges[group], edges[group + 1]):
                if max(steps, 0) <= time[rows[at]] < len(row_at) + steps:
                    out[replicate, rows[at]] = row_at[int(time[rows[at]]) - steps]
            for at in range(edges[group], edges[group + 1]):
                if time[rows[at]] >= 0:
                    row_at[int(time[rows[at]])] = -1


@kernel
def _interpolate(in_order: Floats, starts: Integers, probability: float, table: Floats) -> None:
    for replicate in range(len(table)):
        x, edges = in_order[replicate], starts[replicate % len(starts)]
        for group in range(table.shape[1]):
            first, last = edges[group], edges[group + 1] - 1
            if last >= first and x[last] == x[last]:
                place = (last - first) * probability
                below, beyond = first + int(place), place - int(place)
                table[replicate, group] = x[below]
                if beyond > 0 and x[below + 1] != x[below]:
                    table[replicate, group] = (1 - beyond) * x[below] + beyond * x[below + 1]


@kernel
def _average_middles(in_order: Floats, starts: Integers, share: float, table: Floats) -> None:
    for replicate in range(len(table)):
        x, edges = in_order[replicate], starts[replicate % len(starts)]
        for group in range(table.shape[1]):
            first, stop = edges[group], edges[group + 1]
            if stop > first and x[stop - 1] == x[stop - 1]:
                cut, total = min(int((stop - first) * share), (stop - first - 1) // 2), 0.0
                for at in range(first + cut, stop - cut):
                    total += x[np.uint64(at)]
                table[replicate, group] = total / (stop - first - 2 * cut)


@kernel
def _average_ranks(values: Floats, order: Integers, starts: Integers, out: Floats) -> None:
    for replicate in range(len(out)):
        x, edges = values[replicate % len(values)], starts[replicate % len(starts)]
        rows = order[replicate]
        for group in range(len(edges) - 1):
            at, stop = edges[group], edges[group + 1]
            while at < stop and not math.isnan(x[rows[stop - 1]]):
                end = at + 1
                while end < stop and x[rows[end]] == x[rows[at]]:
                    end += 1
                for tied in range(at, end):
                    out[replicate, rows[tied]] = (at + end + 1) / 2 - edges[group]
                at = end
