"""Data sets that are drawn or being drawn, and the error that names the entry which failed."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.rows import Rows, Units
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.groups import Groups
from simstudy.scenario.problems import KeyPath

if TYPE_CHECKING:
    import pandas


class ProcessError(InputError):
    """A line or a parameter that cannot be worked out in some cell."""

    def __init__(self, path: KeyPath, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause


@contextmanager
def blamed_on(*path: str | int) -> Iterator[None]:
    try:
        yield
    except ProcessError:
        raise
    except InputError as error:
        raise ProcessError(path, str(error)) from None


@dataclass(frozen=True, eq=False)
class Batch:
    """Data sets whose variables are (replicate, row) or, for a block, (column, replicate, row)."""

    first: int
    count: int
    variables: Mapping[str, Floats]
    categories: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)
    """The labels of each variable that holds positions among them."""
    incomplete: bool = False
    """Whether some values may be missing."""
    originals: Sequence["pandas.DataFrame"] = ()
    """The data sets as a user's process returned them."""
    sizes: Integers | None = None
    """Each data set's number of rows, if they differ. The values beyond are zeros."""
    units: Units = field(default_factory=dict)

    @cached_property
    def rows(self) -> Rows:
        """What compiled expressions are computed over."""
        return Rows(self.variables, self.sizes, self.count)

    def of_equal_size(self) -> Iterator[tuple[Integers, "Batch"]]:
        """The data sets of each size, without padding, and their positions in this batch.

        A part's ``first`` is the number of its first data set; the others need not follow it.
        """
        if self.sizes is None:
            yield np.arange(self.count), self
            return
        for size in np.unique(self.sizes):
            at = np.flatnonzero(self.sizes == size)
            variables = {name: values[..., at, :size] for name, values in self.variables.items()}
            originals = [self.originals[row] for row in at.tolist()] if self.originals else ()
            part = replace(self, variables=variables, originals=originals, sizes=None)
            yield at, replace(part, first=self.first + int(at[0]), count=len(at))

    def columns(self) -> dict[str, Floats]:
        """The variables with each block spread into Z1, Z2 and so on."""
        columns = {}
        for name, values in self.variables.items():
            if values.ndim == 2:
                columns[name] = values
            else:
                columns.update({f"{name}{at}": part for at, part in enumerate(values, start=1)})
        return columns

    def frames(self) -> list["pandas.DataFrame"]:
        """A new DataFrame for each data set, which its receiver may alter."""
        import pandas

        if self.originals:
            return [frame.copy() for frame in self.originals]
        columns = self.columns()
        names, stacked = pandas.Index(columns), np.stack(list(columns.values()), axis=1)
        sizes = [None] * self.count if self.sizes is None else self.sizes.tolist()
        # Views of one index: building an index costs more than the rest of a frame.
        frames = [
            pandas.DataFrame(data.T[:size], columns=names.view(), copy=False)
            for data, size in zip(stacked, sizes, strict=True)
        ]
        for name, labels in self.categories.items():
            for frame in frames:
                codes = frame[name].fillna(-1).astype(int)
                frame[name] = pandas.Categorical.from_codes(codes, list(labels))
        return frames


MOST_SUBJECTS = 50_000_000
MOST_VALUES = 200_000_000
"""The most values in one data set, which take 1.6 GB."""

DrawCache = dict[Hashable, Floats]
"""What cells with common random numbers share, for one run of replicates."""


@dataclass(eq=False, kw_only=True)
class Tile(Rows):
    """Data sets that are being drawn, with their streams of random numbers."""

    variables: dict[str, Floats] = field(default_factory=dict)
    streams: Any
    """`KeyedStreams`, or `RDraws` under ``rng: r``."""
    cache: DrawCache = field(default_factory=dict)
    design: "Tile | None" = None
    """One data set with the variables that every replicate shares, and the groups found in it."""

    def groups(self, keys: Sequence[Floats]) -> Groups:
        if self.design is None or self.outer is not None:
            return super().groups(keys)
        shared = {id(self.variables[name]): own for name, own in self.design.variables.items()}
        if all(id(key) in shared for key in keys):
            return self.design.groups([shared[id(key)] for key in keys])
        return super().groups(keys)

    def define(self, names: tuple[str, ...], columns: tuple[int, ...], values: Floats) -> None:
        """Add one variable, a block with these ``columns``, or a column for each of some names."""
        shape = (*columns, self.count, self.length)
        if values.shape != shape:
            values = np.broadcast_to(values, shape)
        self.variables.update(zip(names, values if names[1:] else [values], strict=True))
