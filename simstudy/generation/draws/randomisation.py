"""``shuffle`` and ``assign``: random orders within groups, and arms of set sizes."""

import copy
from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.draws.samplers import check_total
from simstudy.generation.tile import Tile
from simstudy.language.calls.lookups import one_a_group
from simstudy.language.rows import by_column
from simstudy.language.values import REPLICATES, RowAxis, Value, constant
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups, plain, take
from simstudy.numerics.jit import kernel

_ROUNDING = 1e-9
_VARIES = "the probability of assign varies within a block; name the blocks with by="


class Dealer:
    """One random order of the rows in each group that ``keys`` make.

    ``sample`` gives a column of draws from a distribution's name and arguments.
    """

    def __init__(
        self, keys: Sequence[Value], sample: Callable[..., Value], row_axis: RowAxis, is_r: bool
    ) -> None:
        self._keys, self._sample, self._is_r = keys, sample, is_r
        self._shape = REPLICATES, row_axis
        if is_r:
            self._choices = sample("integers", low=constant(0), high=self._given("last"))
        else:
            self._choices = sample("uniform", min=constant(0), max=constant(1))

    def shuffled(self, values: Value) -> Value:
        """The columns of a block move together."""
        if len(values.shape) > 3 or (values.width and not values.has_rows):
            raise InputError("shuffle takes a variable; for a list w, write shuffle(w[subject()])")

        def compute(tile: Tile) -> Floats:
            return self._dealt(tile, values.compute(tile), self._groups(tile))

        return Value((*values.shape[:-2], *self._shape), compute)

    def assigned(self, p: Value) -> Value:
        """0 or 1 for one probability, and 1, 2, ... for a list of them.

        A group's rows are laid evenly over (0, 1) from a random start, and then shuffled. So each
        count is n p rounded up or down, and every row has exactly the stated probabilities.
        """
        if len(p.shape) > 3:
            raise InputError("assign takes one probability, or a list such as [0.25, 0.25, 0.5]")
        if p.is_constant and p.width:
            check_total(p.constant.sum(axis=0))
        start = self._sample("uniform", min=self._given("low"), max=self._given("high"))

        def compute(tile: Tile) -> Floats:
            shares, groups = np.atleast_2d(p.compute(tile)), self._groups(tile)
            if p.has_rows:
                shares = by_column(lambda x: one_a_group(groups, x, _VARIES), shares)
            edges = shares.cumsum(axis=0) if p.width else np.stack([1 - shares, 1 + 0 * shares])
            check_total(edges[-1])
            counts = groups.sizes * edges
            # Where the counts are whole, no start is drawn, as in R's sample.
            leeway = 0.5 * (np.abs(counts - np.round(counts)) > _ROUNDING).any(axis=0)
            offsets = 0.5
            if leeway.any():
                each = _holding(tile.one_for_each(groups), low=0.5 - leeway, high=0.5 + leeway)
                offsets = start.compute(each)
            places = groups.running_sums(np.ones((1, 1))) - 1
            arms = bool(p.width) + groups.spread(0 * counts[-1])  # Missing where p is.
            for count in counts[:-1]:
                arms = arms + (places >= groups.spread(count - offsets))
            return self._dealt(tile, arms, groups)

        return Value(self._shape, compute)

    def _given(self, name: str) -> Value:
        return Value(self._shape, itemgetter(name))

    def _groups(self, tile: Tile) -> Groups:
        return tile.groups([key.compute(tile) for key in self._keys])

    def _dealt(self, tile: Tile, values: Floats, groups: Groups) -> Floats:
        if self._is_r:
            later = groups.spread(groups.sizes) - groups.running_sums(np.ones((1, 1)))
            tile = _holding(copy.copy(tile), last=take(later, groups.members))
        choices, pool = plain(self._choices.compute(tile), tile.length), np.empty(tile.length)

        def deal(column: Floats) -> Floats:
            out = np.empty((tile.count, tile.length))
            if not groups.is_whole:
                out.fill(np.nan)
            column = plain(column, tile.length)
            _deal(groups.members, groups.starts, choices, self._is_r, column, pool, out)
            return out

        return by_column(deal, values)


def _holding(tile: Tile, **values: Floats) -> Tile:
    shape = tile.count, tile.length
    tile.variables = {name: np.broadcast_to(each, shape) for name, each in values.items()}
    return tile


@kernel
def _deal(
    members: Integers,
    starts: Integers,
    choices: Floats,
    are_positions: bool,
    values: Floats,
    pool: Floats,
    out: Floats,
) -> None:
    """Each row takes one of the values that are left, and the last of these moves into the gap.

    ``choices`` are positions among those left, or else uniforms.
    """
    for replicate in range(len(out)):
        edges, x = starts[replicate % len(starts)], values[replicate % len(values)]
        dealt = out[replicate]
        for group in range(len(edges) - 1):
            rows = members[replicate % len(members), edges[group] : edges[group + 1]]
            choice = choices[replicate % len(choices), edges[group] :]
            for at in range(len(rows)):
                pool[at] = x[np.uint64(rows[at])]
            for at in range(len(rows)):
                left = len(rows) - at
                chosen = np.uint64(int(choice[at] * (1 if are_positions else left)))
                dealt[np.uint64(rows[at])] = pool[chosen]
                pool[chosen] = pool[np.uint64(left - 1)]
