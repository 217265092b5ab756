"""Lines that use their own past, worked out one step at a time.

A row's step is one more than that of any row which its lags reach. The rows of every replicate are
put in the order of their steps, so that a step is one slice, and the ordinary compiled expressions
run on it. Whatever does not depend on the past is computed beforehand, for all rows at once.

A long series would take too many small steps, so it is cut into stretches that run side by side.
Each begins afresh, and is then run again from the end of the one before it. Most processes forget
their start, and once no end changes, the values are those of one pass to the last bit.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.blame import ProcessError
from simstudy.generation.structure.autoregression import Lag
from simstudy.generation.tile import Tile
from simstudy.language.calls.lookups import one_a_group
from simstudy.language.values import Value
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups
from simstudy.numerics.jit import kernel

AT_ONE_TIME = "a statistic of this line's own past needs by=, with groups of one period each"
STRETCH = 500
_MOST_SWEEPS = 8

Columns = Mapping[str, tuple[int, ...]]


@dataclass(eq=False, kw_only=True)
class Step(Tile):
    """One data set, made of a step's rows. The lists hold arrays over all steps."""

    at: slice = field(default_factory=lambda: slice(0))
    inputs: list[Floats]
    pasts: list[Floats]
    sources: list[Integers] = field(default_factory=list)
    """For each lag: where in its past each row looks, or -1."""
    last_starts: list[int] = field(default_factory=list)

    def look_at(self, sources: list[Integers]) -> None:
        self.sources = sources
        self.last_starts = [np.flatnonzero(source < 0).max(initial=-1) for source in sources]


@dataclass
class Plan:
    """What the compilers of a recursion's lines gather."""

    inputs: list[Value] = field(default_factory=list)
    lags: list[tuple[Lag, tuple[int, ...]]] = field(default_factory=list)
    """Each with the columns of its past."""
    periods: list[list[Value]] = field(default_factory=list)
    """The keys of each statistic, whose groups must not span steps."""
    lines: list[tuple[str, Callable[[Step], Any]]] = field(default_factory=list)
    records: list[tuple[str, Callable[[Step], Any]]] = field(default_factory=list)
    """What is lagged, which is kept once every line of the step is there."""

    def run(self, tile: Tile, columns: Columns) -> dict[str, Floats]:
        """The variables that the lines define, which have these columns."""
        shape = tile.count, tile.length
        found = [lag.earlier_rows(tile) for lag, _ in self.lags] or [np.full((1, tile.length), -1)]
        earlier = np.ascontiguousarray(np.stack(np.broadcast_arrays(*found)))
        steps: Any = np.zeros(earlier.shape[1:], np.int64)
        _count_steps(earlier, steps)
        steps = tile.masked(np.broadcast_to(steps, shape), -1)
        for keys in self.periods:
            one_a_group(tile.groups([key.compute(tile) for key in keys]), steps, AT_ONE_TIME)
        inputs = [np.broadcast_to(x.compute(tile), (*x.shape[:-2], *shape)) for x in self.inputs]
        if steps.max() > _MOST_SWEEPS * STRETCH:
            with suppress(InputError):  # It may come of a wrong start. One pass will tell.
                if results := self._swept(steps, STRETCH, earlier, inputs, columns):
                    return results
        return self._swept(steps, steps.max() + 2, earlier, inputs, columns)

    def _swept(
        self,
        steps: Integers,
        stretch: int,
        earlier: Integers,
        given: list[Floats],
        columns: Columns,
    ) -> dict[str, Floats]:
        """Nothing, if the stretches do not come to fit together."""
        order, edges, sources = _schedule(np.where(steps < 0, -1, steps % stretch), earlier)
        inputs = [x.reshape(*x.shape[:-2], 1, -1).take(order, axis=-1) for x in given]
        pasts = [np.full((*width, 1, len(order)), np.nan) for _, width in self.lags]
        step = Step(count=1, length=1, streams=None, inputs=inputs, pasts=pasts)
        step.look_at(sources)
        if steps.max() < stretch:
            return _in_rows(self._sweep(step, edges, columns), order, steps.shape)
        stretches = steps.ravel()[order] // stretch
        crosses = [(source >= 0) & (stretches[source] != stretches) for source in sources]
        ends = [source[cross] for source, cross in zip(sources, crosses, strict=True)]
        step.look_at([np.where(c, -1, source) for c, source in zip(crosses, sources, strict=True)])
        self._sweep(step, edges, columns)
        step.look_at(sources)
        for _ in range(_MOST_SWEEPS - 1):
            before = [past[..., end].tobytes() for past, end in zip(pasts, ends, strict=True)]
            results = self._sweep(step, edges, columns)
            if before == [past[..., end].tobytes() for past, end in zip(pasts, ends, strict=True)]:
                return _in_rows(results, order, steps.shape)
        return {}

    def _sweep(self, step: Step, edges: list[int], columns: Columns) -> dict[str, Floats]:
        results = {name: np.empty((*width, 1, edges[-1])) for name, width in columns.items()}
        work = self.lines + self.records
        for first, stop in pairwise(edges):
            step.at, step.length = slice(first, stop), stop - first
            step.forget()
            for key, compute in work:
                try:
                    compute(step)
                except InputError as error:
                    raise ProcessError(("data", key), str(error)) from None
            for name, values in results.items():
                values[..., first:stop] = step.variables[name]
        return results


def _schedule(steps: Integers, earlier: Integers) -> tuple[Integers, list[int], list[Integers]]:
    """The rows of all replicates by step, where each step begins, and each lag's sources."""
    by_step = Groups(steps.reshape(1, -1), np.array([steps.max() + 1]))
    order = by_step.members[0, : by_step.starts[0, -1]]
    place = np.full(steps.size + 1, -1)
    place[order] = np.arange(len(order))
    offsets = np.arange(len(steps))[:, np.newaxis] * steps.shape[1]
    sources = [place[np.where(rows < 0, -1, rows + offsets).ravel()[order]] for rows in earlier]
    return order, by_step.starts[0].tolist() if len(order) else [0], sources


def _in_rows(
    results: Mapping[str, Floats], order: Integers, shape: tuple[int, ...]
) -> dict[str, Floats]:
    variables = {}
    for name, values in results.items():
        flat = np.full((*values.shape[:-2], shape[0] * shape[1]), np.nan)
        flat[..., order] = values[..., 0, :]
        variables[name] = flat.reshape(*values.shape[:-2], *shape)
    return variables


@kernel
def _count_steps(earlier: Integers, steps: Integers) -> None:
    for replicate in range(len(steps)):
        for row in range(steps.shape[1]):
            for lag in range(len(earlier)):
                source = earlier[lag, replicate, row]
                if source >= 0:
                    steps[replicate, row] = max(steps[replicate, row], steps[replicate, source] + 1)
