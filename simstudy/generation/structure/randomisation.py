"""``shuffle`` and ``assign``: random orders within groups, and arms of set sizes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.samplers import check_total
from simstudy.generation.tile import Tile
from simstudy.language.lookups import given_to_rows, taken_from_rows
from simstudy.language.rows import by_column
from simstudy.language.statistics import row_function
from simstudy.language.values import ROWS, Value, apply, constant
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups, plain, take
from simstudy.numerics.jit import kernel

Sample = Callable[..., Value]
"""Given a distribution's name and arguments, a column of draws."""
_ROUNDING = 1e-9


def shuffled(values: Value, keys: Sequence[Value] | None, sample: Sample, subjects: int) -> Value:
    """The rows of each group in a random order. The columns of a block move together."""
    if len(values.shape) > 3 or (values.width and not values.has_rows):
        raise InputError(
            "shuffle takes a variable; to deal out a list w, write shuffle(w[subject()])"
        )
    keys = [_computed_once(key) for key in keys or ()]

    def groups_of(tile: Tile) -> Groups:
        return tile.groups([key.compute(tile) for key in keys])

    def rows_left(tile: Tile) -> Floats:
        groups = groups_of(tile)
        left = groups.spread(groups.sizes) - groups.running_sums(np.ones((1, 1))) + 1
        return np.broadcast_to(take(left, groups.members), (tile.count, tile.length))

    choices = sample("integers", low=constant(1), high=Value((ROWS, subjects), rows_left))

    def compute(tile: Tile) -> Floats:
        arrays, groups = values.compute(tile), groups_of(tile)
        sources = np.full((tile.count, tile.length), -1)
        pool = np.empty(tile.length, np.int64)
        _deal(
            groups.members, groups.starts, plain(choices.compute(tile), tile.length), pool, sources
        )
        return by_column(lambda x: take(plain(x, tile.length), sources), arrays)

    return Value((*values.shape[:-2], ROWS, subjects), compute)


def assigned(p: Value, keys: Sequence[Value] | None, sample: Sample, subjects: int) -> Value:
    """0 or 1 for one probability, and 1, 2, ... for a list of them.

    A group's rows, in random order, are laid evenly over (0, 1) from one random start. So each
    count is n p rounded up or down, and every row has exactly the stated probabilities.
    """
    if len(p.shape) > 3:
        raise InputError("assign takes one probability, or a list such as [0.25, 0.25, 0.5]")
    keys = [_computed_once(key) for key in keys or ()]
    if p.has_rows:
        complaint = "the probability of assign varies within a block; name the blocks with by="
        p = given_to_rows(taken_from_rows(p, subjects, complaint), keys, subjects)
    first_arm = 1 if p.width else 0

    def cuts(p: Any) -> Any:
        if not first_arm:
            return np.atleast_2d(1 - p)[np.newaxis]
        check_total((edges := np.cumsum(p, axis=0))[-1])
        return edges

    def leeway(size: Any, edges: Any) -> Any:
        """None where the counts are whole: the start is then not drawn, as in R's sample."""
        counts = size * edges
        return 0.5 * (np.abs(counts - np.round(counts)) > _ROUNDING).any(axis=0)

    def arm(place: Any, start: Any, size: Any, edges: Any) -> Any:
        position = place + (start - 1)
        arms = first_arm + 0 * (position + edges[0])  # Missing where either is.
        for edge in edges[:-1] if first_arm else edges:
            arms += position >= size * edge
        return arms

    edges = _computed_once(apply(cuts, p, shape=(p.width or 1, *(p.shape[-2:] or (1, 1)))))
    size = _computed_once(row_function("count", {}, keys, subjects))
    shape = (ROWS, subjects if keys or p.has_rows else 1)
    half = _computed_once(taken_from_rows(apply(leeway, size, edges, shape=shape), subjects, ""))
    low, high = (apply(move, constant(0.5), half) for move in (np.subtract, np.add))
    place = shuffled(row_function("subject", {}, keys, subjects), keys, sample, subjects)
    start = given_to_rows(sample("uniform", min=low, max=high), keys, subjects)
    return apply(arm, place, start, size, edges, shape=(ROWS, subjects))


def _computed_once(value: Value) -> Value:
    """R's stream would give other numbers if an argument with draws were computed again."""
    if value.is_constant:
        return value
    return Value(value.shape, lambda tile: tile.shared("", [value], lambda: value.compute(tile)))


@kernel
def _deal(
    members: Integers, starts: Integers, choices: Floats, pool: Integers, sources: Integers
) -> None:
    """Each row takes one of those that are left, and the last of these moves into the gap."""
    for replicate in range(len(sources)):
        rows, edges = members[replicate % len(members)], starts[replicate % len(starts)]
        choice = choices[replicate % len(choices)]
        for group in range(len(edges) - 1):
            first, stop = edges[group], edges[group + 1]
            for at in range(first, stop):
                pool[at - first] = rows[at]
            for at in range(first, stop):
                chosen = int(choice[at]) - 1
                sources[replicate, rows[at]] = pool[chosen]
                pool[chosen] = pool[stop - at - 1]
