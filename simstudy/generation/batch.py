"""Consecutive data sets of one cell, of one size."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.numerics.arrays import Floats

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
        # Views of one index: building an index costs more than the rest of a frame.
        frames = [pandas.DataFrame(data.T, columns=names.view(), copy=False) for data in stacked]
        for name, labels in self.categories.items():
            for frame in frames:
                codes = frame[name].fillna(-1).astype(int)
                frame[name] = pandas.Categorical.from_codes(codes, list(labels))
        return frames
