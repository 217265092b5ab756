"""Rows that belong together: clusters, blocks and the levels of absorbed effects."""

from typing import Literal, NamedTuple

import numpy as np

from simstudy.estimators.design import Design
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.jit import kernel

Labels = Literal["cluster", "absorb", "blocks"]


class Groups(NamedTuple):
    """Each row's group, numbered from 0 in order of appearance, so that labels do not matter.

    Attributes
    ----------
    codes
        (replicate, subject).
    counts, sizes
        Each replicate's number of groups, and of rows.
    """

    codes: Integers
    counts: Integers
    sizes: Integers

    @property
    def most(self) -> int:
        return max(int(self.counts.max()), 1)

    def sums(self, rows: Floats, factor: Floats) -> Floats:
        """(replicate, column, group): the sums of each column times ``factor``."""
        out = np.zeros((len(rows), rows.shape[1], self.most))
        _sums(np.ascontiguousarray(rows), np.ascontiguousarray(factor), self.codes, self.sizes, out)
        return out

    def members(self) -> tuple[Integers, Integers]:
        """The rows group by group, each in its own order, and where each group starts."""
        order = np.zeros_like(self.codes)
        starts = np.zeros((len(order), self.most + 2), dtype=np.int64)
        _sort(self.codes, self.sizes, order, starts)
        return order, np.ascontiguousarray(starts[:, :-1])

    def share(self, values: Floats | Integers) -> Booleans:
        """Whether all the rows of each group have one value, in each replicate."""
        numbers = np.array(np.broadcast_to(values, self.codes.shape), dtype=float, order="C")
        return _constant_within(numbers, self.codes, self.sizes, np.empty(self.most))


def grouped(labels: Floats | Integers, sizes: Integers) -> Groups:
    shape = len(sizes), labels.shape[-1]
    # Adding zero makes a copy in which −0 has the bits of 0.
    bits = np.add(np.broadcast_to(labels, shape), 0.0, out=np.empty(shape)).view(np.uint64)
    codes, counts = np.zeros(shape, dtype=np.int64), np.empty_like(sizes)
    _number(bits, sizes, np.empty(2 << shape[1].bit_length(), dtype=np.int64), codes, counts)
    return Groups(codes, counts, sizes)


def groups_of(design: Design, name: Labels, *columns: int) -> Groups:
    """By the combinations of these columns of a field of labels; by default, of all."""
    return design.shared(_groups_of, name, columns or tuple(range(design.row_data[name].shape[1])))


def units_of(design: Design, *, clustered: bool = True) -> Groups:
    """What is independent: the clusters, or else the rows."""
    if clustered and design.cluster is not None:
        return groups_of(design, "cluster")
    return Groups(np.where(design.present, np.arange(design.n), 0), design.counts, design.counts)


def _groups_of(design: Design, name: Labels, columns: tuple[int, ...]) -> Groups:
    if len(columns) == 1:
        return grouped(design.row_data[name][:, columns[0]], design.counts)
    first, rest = groups_of(design, name, columns[0]), groups_of(design, name, *columns[1:])
    return grouped(first.codes * design.n + rest.codes, design.counts)


@kernel
def _number(
    labels: Words, sizes: Integers, table: Integers, codes: Integers, counts: Integers
) -> None:
    """``table`` is a hash table of each group's first row."""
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
def _sums(rows: Floats, factor: Floats, codes: Integers, sizes: Integers, out: Floats) -> None:
    for replicate in range(len(out)):
        for column in range(out.shape[1]):
            # A run of one group's rows is summed in a register.
            group, total = 0, 0.0
            for row in range(sizes[replicate]):
                if codes[replicate, row] != group:
                    out[replicate, column, group] += total
                    group, total = codes[replicate, row], 0.0
                total += rows[replicate, column, row] * factor[replicate, row]
            out[replicate, column, group] += total


@kernel
def _sort(codes: Integers, sizes: Integers, order: Integers, starts: Integers) -> None:
    for replicate in range(len(codes)):
        own = starts[replicate]
        for row in range(sizes[replicate]):
            own[codes[replicate, row] + 2] += 1
        for group in range(2, len(own)):
            own[group] += own[group - 1]
        for row in range(sizes[replicate]):
            order[replicate, own[codes[replicate, row] + 1]] = row
            own[codes[replicate, row] + 1] += 1


@kernel
def _constant_within(values: Floats, codes: Integers, sizes: Integers, first: Floats) -> Booleans:
    constant = np.ones(len(codes), dtype=np.bool_)
    for replicate in range(len(codes)):
        seen = 0
        for row in range(sizes[replicate]):
            if codes[replicate, row] == seen:
                first[seen] = values[replicate, row]
                seen += 1
            elif values[replicate, row] != first[codes[replicate, row]]:
                constant[replicate] = False
                break
    return constant
