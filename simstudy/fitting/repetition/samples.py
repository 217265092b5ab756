"""Samples derived from another, in which each repetition of a fit is one more replicate."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.fitting.sample import Sample
from simstudy.language.calls.lookups import one_a_group
from simstudy.language.rows import by_column
from simstudy.language.syntax import Call, Node, Vector, canonical, listed
from simstudy.language.values import REPLICATES, ROWS, Shape, Value, show_level
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words

if TYPE_CHECKING:
    from simstudy.numerics.groups import Groups

# Repetitions are fitted in batches of about this many values, so that memory stays bounded.
_BATCH_VALUES = 600_000
_ODD = np.uint64(0xD1342543DE82EF95)


class Origin(NamedTuple):
    """The replicate and the entry or level of each derived data set, and for levels their rows."""

    parents: Integers
    entries: Integers
    rows: Callable[[Any], Any] | None = None
    sizes: Integers | None = None


Pieces = Sequence[tuple[Origin, Floats]]
"""A value in each of the derived samples."""


class _Variables(Mapping[str, Floats]):
    """The parent's variables, each moved when it is first read. Positions are not moved."""

    def __init__(self, parent: Sample, move: Callable[[Floats], Floats]) -> None:
        kept = {name: x for name, x in parent.origins().items() if name not in parent.variables}
        self._parent, self._origins, self._move = parent, kept, move
        self._names = [*kept, *(x for x in parent.variables if not x.startswith("(position)"))]
        self._moved: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._moved:
            values = self._origins[name] if name in self._origins else self._parent[name]
            self._moved[name] = self._move(self._parent.whole(values))
        return self._moved[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@dataclass(eq=False, kw_only=True)
class Derived(Sample):
    """A derived sample. It has its parent's seeds, so it gives what the fit written out would.

    ``move`` takes an array with a value for each of the parent's rows to the rows here.
    """

    parent: Sample
    origin: Origin
    move: Callable[[Floats], Floats]

    def __post_init__(self) -> None:
        """Do not read the shapes from the variables, which would move them all."""

    def of_parent(self, value: Value) -> Floats:
        """A value of the parent, worked out once for all the batches of repetitions."""
        return np.asarray(self.parent.once(value, value.compute))

    def of_replicates(self, values: Floats) -> Floats:
        """Each data set's part of an array that has the parent's replicates."""
        return _of_parents(values, self.origin.parents)

    def gaps(self, names: tuple[str, ...]) -> Booleans:
        if self.parent.length != self.length and self.origin.rows is None:  # A row sums up many.
            return np.full((self.count, self.length), self.incomplete)
        gaps: Any = self.parent.once(("gaps", names), lambda parent: parent.gaps(names))
        return self.move(gaps) > 0


def own_seeds(sample: Sample) -> Words:
    """The repetitions of a step share their replicate's seed, but must not draw alike."""
    if not isinstance(sample, Derived):
        return sample.seeds
    parents, entries = sample.origin[:2]
    return own_seeds(sample.parent)[parents] * _ODD + entries.astype(np.uint64)


def _derived(
    parent: Sample, origin: Origin, length: int, move: Callable[[Floats], Floats], **others: Any
) -> Derived:
    sizes = origin.sizes
    return Derived(
        _Variables(parent, move),  # type: ignore[arg-type]
        None if sizes is None or (sizes == length).all() else sizes,
        len(origin.parents),
        length,
        seeds=parent.seeds[origin.parents],
        level=parent.level,
        incomplete=parent.incomplete,
        parent=parent,
        origin=origin,
        move=move,
        **{"batch": parent.batch, "altered": parent.altered, **others},
    )


def _of_parents(values: Floats, parents: Integers) -> Floats:
    """The values of these ``parents``, which do not decrease, so often no copy is needed."""
    if values.shape[-2] == 1 or (parents == parents[0]).all():
        one = values[..., min(parents[0], values.shape[-2] - 1), None, :]
        return np.broadcast_to(one, (*one.shape[:-2], len(parents), one.shape[-1]))
    return values.take(parents, axis=-2)


class Split:
    """How a sample gives derived ones, and how values pass into them and back.

    Attributes
    ----------
    key
        The same for all that split alike.
    count
        The number of entries.
    width
        About how many columns a fit reads, which decides the size of a batch.
    repeats
        Whether a replicate gives several data sets, and not one with other rows.
    """

    key: tuple[Any, ...]
    count = 1
    width = 1
    repeats = True

    def samples(self, sample: Sample) -> Iterator[Derived]:
        raise NotImplementedError

    def inside(self, value: Value, text: str) -> Value | None:
        """A value of the parent's, as the derived samples see it; None if they cannot."""
        if value.is_constant and not value.has_rows:
            return value

        def compute(inner: Derived) -> Floats:
            values = inner.of_parent(value)
            if value.has_rows:
                return self._moved(inner, inner.parent.whole(values), text)
            return inner.of_replicates(np.atleast_2d(values))

        shape = (*value.shape[:-2], REPLICATES, ROWS if value.has_rows else 1)
        return Value(shape, lambda inner: inner.once(value, compute), labels=value.labels)

    def _moved(self, inner: Derived, values: Floats, text: str) -> Floats:
        return inner.move(values)

    def is_outside(self, node: Node, in_fit: bool) -> bool:
        """Whether an expression of the parent's values is worked out over the parent's rows."""
        return True

    def shape(self, value: Value) -> Shape:
        """The shape of a value of the derived samples once it is collected."""
        raise NotImplementedError

    def collected(self, sample: Sample, value: Value, pieces: Pieces) -> Floats:
        raise NotImplementedError

    def name(self, sample: Sample, parent: int, entry: int) -> str:
        """What a message calls one repetition."""
        raise NotImplementedError


class EachEntry(Split):
    """A copy of each data set for each entry of a list; or only for the entry ``only``."""

    def __init__(self, names: Sequence[str], only: int | None = None) -> None:
        self._names, self._only, self.key = names, only, ("for", len(names), only)
        self.count = len(names)

    def samples(self, sample: Sample) -> Iterator[Derived]:
        chosen = np.arange(self.count) if self._only is None else np.array([self._only])
        total = sample.count * len(chosen)
        step = max(1, _BATCH_VALUES // (sample.length * self.width))
        for first in range(0, total, step):
            parents, at = np.divmod(np.arange(first, min(first + step, total)), len(chosen))
            sizes = None if sample.sizes is None else sample.sizes[parents]
            move = partial(_of_parents, parents=parents)
            yield _derived(sample, Origin(parents, chosen[at], None, sizes), sample.length, move)

    def entry(self, value: Value) -> Value:
        """Each data set's own entry of a list, or column of a block."""

        def compute(inner: Derived) -> Floats:
            (parents, entries, *_), values = inner.origin, inner.of_parent(value)
            picked = values[entries, ..., parents % values.shape[-2], :]
            return np.moveaxis(picked, 0, -2)

        shape = (*value.shape[1:-2], REPLICATES, ROWS if value.has_rows else 1)
        return Value(shape, lambda inner: inner.once(compute, compute))

    def shape(self, value: Value) -> Shape:
        return (self.count, *value.shape[:-2], REPLICATES, ROWS if value.has_rows else 1)

    def collected(self, sample: Sample, value: Value, pieces: Pieces) -> Floats:
        length = sample.length if value.has_rows else 1
        out = np.empty((*self.shape(value)[:-2], sample.count, length))
        for origin, values in pieces:
            out[origin.entries, ..., origin.parents, :] = np.moveaxis(values, -2, 0)
        return out

    def name(self, sample: Sample, parent: int, entry: int) -> str:
        return self._names[entry]


class _ByGroups(Split):
    """A split by groups. ``keys`` are the values of ``nodes``, which tell the groups apart."""

    def __init__(self, nodes: Sequence[Node], keys: Sequence[Value]) -> None:
        self.nodes, self._keys, self.key = tuple(nodes), keys, (type(self).__name__, *nodes)

    def _groups(self, sample: Sample) -> "Groups":
        return sample.groups([sample.once(key, key.compute) for key in self._keys])

    def shape(self, value: Value) -> Shape:
        return (*value.shape[:-2], REPLICATES, ROWS if value.has_rows or self.repeats else 1)

    def _spread(self, sample: Sample, table: Floats) -> Floats:
        """Each row's entry of (…, replicate, group)."""
        flat = by_column(self._groups(sample).spread, table.reshape(-1, *table.shape[-2:]))
        return flat.reshape(*table.shape[:-1], sample.length)


class EachLevel(_ByGroups):
    """A data set for each level of a grouping."""

    def samples(self, sample: Sample) -> Iterator[Derived]:
        groups, n = self._groups(sample), sample.length
        table = np.broadcast_to(groups.sizes, (sample.count, groups.width)).astype(np.int64)
        parents, entries = np.nonzero(table)
        sizes = table[parents, entries]
        # Levels of like size go together, so that one large level does not pad all the others.
        order, first = np.argsort(-sizes, kind="stable"), 0
        while first < len(order):
            length = int(sizes[order[first]])
            at = order[first : first + max(1, _BATCH_VALUES // (length * self.width))]
            first += len(at)
            own = parents[at] % len(groups.codes)
            starts, offsets = groups.starts[own, entries[at]], parents[at] * n
            if not groups.in_runs:
                places = (starts + own * n)[:, None] + np.arange(length)
                move = partial(
                    _at, rows=groups.members.take(places, mode="clip") + offsets[:, None]
                )
            elif (np.diff(starts := starts + offsets) == length).all() and sizes[at[-1]] == length:
                move = partial(_in_a_run, first=starts[0], shape=(len(at), length))
            else:
                move = partial(_at, rows=starts[:, None] + np.arange(length))
            yield _derived(sample, Origin(parents[at], entries[at], move, sizes[at]), length, move)

    def is_outside(self, node: Node, in_fit: bool) -> bool:
        """Whether it is in the fit: as with ``subset``, a formula's statistics use all rows."""
        return in_fit

    def collected(self, sample: Sample, value: Value, pieces: Pieces) -> Floats:
        length = sample.length if value.has_rows else self._groups(sample).width
        out = np.full((*value.shape[:-2], sample.count, length), np.nan)
        places = np.arange(sample.count * length).reshape(sample.count, length)
        for (parents, entries, move, sizes), values in pieces:
            assert move is not None
            assert sizes is not None
            if value.has_rows:
                is_row = np.arange(values.shape[-1]) < sizes[:, None]
                _flat(out)[..., move(places)[is_row]] = values[..., is_row]
            else:
                out[..., parents, entries] = values[..., 0]
        return out if value.has_rows else self._spread(sample, out)

    def name(self, sample: Sample, parent: int, entry: int) -> str:
        first_rows = self._groups(sample).first_rows
        row, parts = first_rows[parent % len(first_rows), entry], []
        for node, key in zip(self.nodes, self._keys, strict=True):
            level = sample.whole(sample.once(key, key.compute))[parent, row]
            # A cluster that a resample has twice gets a number beyond its labels.
            shown = key.labels[int(level)] if 0 <= level < len(key.labels) else show_level(level)
            parts.append(f"{canonical(node)} = {shown}")
        return ", ".join(parts)


def _flat(values: Floats) -> Floats:
    """With the rows of all the replicates in one axis."""
    return values.reshape(*values.shape[:-2], -1)


def _at(values: Floats, rows: Integers) -> Floats:
    """``rows`` count through all the replicates. Those in the padding may lie beyond the last."""
    return _flat(values).take(rows, axis=-1, mode="clip")


def _in_a_run(values: Floats, first: int, shape: tuple[int, int]) -> Floats:
    """Levels of one size that follow one another need no copy."""
    return _flat(values)[..., first : first + shape[0] * shape[1]].reshape(
        *values.shape[:-2], *shape
    )


class RowPerLevel(_ByGroups):
    """Each data set with one row for each level of a grouping."""

    repeats = False

    def samples(self, sample: Sample) -> Iterator[Derived]:
        groups, each = self._groups(sample), np.arange(sample.count)
        rows = np.maximum(groups.first_rows, 0)
        origin = Origin(each, 0 * each, None, np.resize(groups.counts, sample.count))
        move = partial(_at, rows=rows + each[:, None] * sample.length)
        yield _derived(sample, origin, groups.width, move)

    def _moved(self, inner: Derived, values: Floats, text: str) -> Floats:
        by = canonical(Vector(self.nodes) if self.nodes[1:] else self.nodes[0])
        complaint = (
            f"{text} varies within {by}, and per: {by} gives the fit one row for each level; "
            f"sum it up, as in mean({text}, by={by})"
        )
        groups = self._groups(inner.parent)
        return by_column(lambda x: one_a_group(groups, x, complaint), values)

    def is_outside(self, node: Node, in_fit: bool) -> bool:
        """Whether a statistic is by these levels. As inside ``per()``, others are over them."""
        by = node.named.get("by") if isinstance(node, Call) else None
        return by is not None and {*listed(by)} == {*self.nodes}

    def collected(self, sample: Sample, value: Value, pieces: Pieces) -> Floats:
        return self._spread(sample, pieces[0][1]) if value.has_rows else pieces[0][1]


class RowPerEntry(Split):
    """Each data set with one row for each entry of its lists of this length."""

    repeats = False

    def __init__(self, length: int) -> None:
        self._length, self.key = length, ("lists", length)

    def samples(self, sample: Sample) -> Iterator[Derived]:
        each = np.arange(sample.count)
        batch = sample.batch and replace(sample.batch, variables={}, originals=())

        def first_row(values: Floats) -> Floats:  # Only a row's origin is read in this way.
            return np.broadcast_to(values[..., :1], (*values.shape[:-1], self._length))

        others: dict[str, Any] = {"batch": batch, "altered": frozenset()}
        yield _derived(sample, Origin(each, 0 * each), self._length, first_row, **others)

    def inside(self, value: Value, text: str) -> Value | None:
        if value.has_rows:
            return None
        if value.width != self._length:
            return super().inside(value, text)

        def compute(inner: Derived) -> Floats:
            return np.array(inner.whole(np.moveaxis(inner.of_parent(value)[..., 0], 0, -1)))

        shape = (*value.shape[1:-2], REPLICATES, ROWS)
        return Value(shape, lambda inner: inner.once(value, compute))

    def shape(self, value: Value) -> Shape:
        return (*[self._length] * value.has_rows, *value.shape[:-2], REPLICATES, 1)

    def collected(self, sample: Sample, value: Value, pieces: Pieces) -> Floats:
        return np.moveaxis(pieces[0][1], -1, 0)[..., None] if value.has_rows else pieces[0][1]
