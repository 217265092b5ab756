"""What estimators are told of a cell's variables, and the data sets that they are then given."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from simstudy.estimators.complete_cases import packed
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.language.rows import Rows, Units
from simstudy.language.values import split_column_name
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words

Result = TypeVar("Result")

PARENT, ROW = "(parent)", "(row)"
"""The variables that say from which data set and row of its batch a copy's row comes."""


@dataclass(frozen=True, eq=False)
class Variables:
    """All that is known of the data before any are drawn.

    Attributes
    ----------
    categories
        The labels of each variable that holds positions among them, from 0.
    levels
        The values that a numeric variable takes, which ``C()`` needs unless it lists them.
    blocks
        The width of each variable that is a block of columns, (column, replicate, row).
    constants
        The cell's factors and parameters.
    units
        The variables that number the units of ``rows``, outermost first.
    open_ends
        In ``Interval(lower, upper)``, a limit that alone is missing is no limit, as in R.
    """

    names: Collection[str]
    categories: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    levels: Mapping[str, Sequence[float]] = field(default_factory=dict)
    blocks: Mapping[str, int] = field(default_factory=dict)
    constants: Mapping[str, Any] = field(default_factory=dict)
    units: Units = field(default_factory=dict)
    open_ends: bool = False

    @classmethod
    def of(
        cls, process: Process | OwnProcess, values: Mapping[str, Any], sample: Batch | None = None
    ) -> "Variables":
        """A process's variables. ``sample`` shows them if the process does not declare them."""
        known = sample or process
        units = getattr(known, "units", {})
        return cls(known.variables, known.categories, process.levels, process.blocks, values, units)

    def holder(self, name: str) -> str | None:
        """The variable that ``name`` reads: itself, or the block whose column it is."""
        if name in self.names:
            return name
        block = split_column_name(name)[0]
        return block if block in self.blocks and name not in self.constants else None

    def held(self, names: Iterable[str]) -> tuple[str, ...]:
        """The variables that these names read."""
        return tuple(dict.fromkeys(filter(None, map(self.holder, names))))

    def columns_of(self, name: str) -> list[str]:
        if name not in self.blocks:
            return [name]
        return [f"{name}{at}" for at in range(1, self.blocks[name] + 1)]

    def spread(self, values: Mapping[str, Floats], names: Sequence[str]) -> dict[str, Floats]:
        """These variables, with a block as its separate columns."""
        return {
            column: values[name][at] if name in self.blocks else values[name]
            for name in names
            for at, column in enumerate(self.columns_of(name))
        }

    def joined(self, columns: Mapping[str, Floats], names: Sequence[str]) -> dict[str, Floats]:
        """The reverse of `spread`."""
        return {
            name: np.stack([columns[each] for each in self.columns_of(name)])
            if name in self.blocks
            else columns[name]
            for name in names
        }


@dataclass(eq=False, kw_only=True)
class Sample(Rows):
    """A batch of data sets, which keeps whatever one estimator works out for the others.

    Attributes
    ----------
    incomplete
        Whether some values may be missing.
    batch
        The data sets as they were made, of which these may be copies.
    altered
        The variables whose values have been permuted or imputed since then.
    """

    variables: dict[str, Any] = field(kw_only=False)
    seeds: Words
    level: float = 0.95
    incomplete: bool = False
    batch: Batch | None = None
    altered: frozenset[str] = frozenset()

    @classmethod
    def of(cls, batch: Batch, seeds: Words, level: float) -> "Sample":
        variables, incomplete = dict(batch.variables), batch.incomplete
        return cls(
            variables,
            batch.sizes,
            batch.count,
            seeds=seeds,
            level=level,
            incomplete=incomplete,
            batch=batch,
        )

    @property
    def rows(self) -> Booleans:
        """A (replicate, row) mask, which is false in the padding."""
        present = self.present
        return np.ones((self.count, self.length), dtype=bool) if present is None else present

    def whole(self, values: Floats) -> Floats:
        """The values broadcast to every replicate and row."""
        return np.broadcast_to(values, (*np.shape(values)[:-2], self.count, self.length))

    def gaps(self, names: tuple[str, ...]) -> Booleans:
        """A (replicate, row) mask of where one of these variables is missing."""
        gaps = np.zeros((self.count, self.length), dtype=bool)
        for name in names:
            absent = np.isnan(self[name])
            gaps |= absent.any(axis=0) if absent.ndim > 2 else absent
        return gaps

    def origins(self) -> dict[str, Floats]:
        if ROW in self.variables:
            return {PARENT: self[PARENT], ROW: self[ROW]}
        parents, rows = np.indices((self.count, self.length), dtype=float, sparse=True)
        return {PARENT: self.whole(parents), ROW: self.whole(rows)}

    def with_variables(self, variables: dict[str, Floats]) -> "Sample":
        return replace(self, variables=variables, _found={})

    def copies(
        self, variables: dict[str, Floats], sizes: Integers | None, seeds: Words, **changes: Any
    ) -> "Sample":
        """Other data sets that are made from these."""
        length = next(iter(variables.values())).shape[-1]
        return replace(
            self,
            variables=variables,
            sizes=None if sizes is None or (sizes == length).all() else sizes,
            count=len(seeds),
            length=length,
            seeds=seeds,
            _found={},
            **changes,
        )

    def take(self, positions: Integers) -> "Sample":
        """The sample of these replicates, of which any may be repeated."""
        variables = {name: self.whole(x)[..., positions, :] for name, x in self.variables.items()}
        sizes = None if self.sizes is None else self.sizes[positions]
        return self.copies(variables, sizes, self.seeds[positions])

    def only(self, rows: Booleans) -> "Sample":
        if (rows == self.rows).all():
            return self
        variables = {name: packed(self.whole(x), rows) for name, x in self.variables.items()}
        return self.copies(variables, rows.sum(axis=1), self.seeds)

    def column(self, values: Floats) -> Floats:
        """The values as (replicate, row), or (1, row) if all share them; zero in the padding."""
        if self.sizes is not None:
            return np.where(self.present, values, 0.0)  # type: ignore[arg-type]
        return values if values.shape[1:] == (self.length,) else values * np.ones((1, self.length))

    def once(self, key: Hashable, compute: Callable[["Sample"], Result]) -> Result:
        if key not in self._found:
            self._found[key] = compute(self)
        return self._found[key]

    def keep(self, key: Hashable, value: Any) -> None:
        """Set what `once` gives for this key from now on."""
        self._found[key] = value
