"""Consecutive data sets of one cell."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.language.rows import Rows, Units
from simstudy.numerics.arrays import Floats, Integers

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False)
class Batch:
    """A variable is (replicate, subject) or, for a block, (column, replicate, subject)."""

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
    """If they differ: replicate r has only its first ``sizes[r]`` rows, and zeros beyond."""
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
