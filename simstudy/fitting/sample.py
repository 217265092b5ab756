"""What estimators are told of a cell's variables, and the data sets that they are then given."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from simstudy.generation.batch import Batch
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.language.rows import Rows, Units
from simstudy.language.values import split_column_name
from simstudy.numerics.arrays import Floats, Words

Result = TypeVar("Result")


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
        The width of each variable that is a block of columns, (column, replicate, subject).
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
        """``sample`` shows the variables of a process that does not declare them."""
        known = sample or process
        units = getattr(known, "units", {})
        return cls(known.variables, known.categories, process.levels, process.blocks, values, units)

    def holder(self, name: str) -> str | None:
        """The variable that ``name`` reads: itself, or the block whose column it is."""
        if name in self.names:
            return name
        block = split_column_name(name)[0]
        return block if block in self.blocks and name not in self.constants else None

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

    Each step's result is added to ``variables`` under its key.
    """

    variables: dict[str, Any] = field(kw_only=False)
    seeds: Words
    level: float = 0.95
    incomplete: bool = False
    """Whether some values may be missing."""

    @classmethod
    def of(cls, batch: Batch, seeds: Words, level: float) -> "Sample":
        variables, incomplete = dict(batch.variables), batch.incomplete
        return cls(
            variables, batch.sizes, batch.count, seeds=seeds, level=level, incomplete=incomplete
        )

    def column(self, values: Floats) -> Floats:
        """As (replicate, subject), or as one row if it is the same in all; zero in the padding."""
        if self.sizes is not None:
            return np.where(self.present, values, 0.0)  # type: ignore[arg-type]
        return values if values.shape[1:] == (self.length,) else values * np.ones((1, self.length))

    def once(self, key: Hashable, compute: Callable[["Sample"], Result]) -> Result:
        if key not in self._found:
            self._found[key] = compute(self)
        return self._found[key]
