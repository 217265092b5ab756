"""The data sets that are being drawn, from which a compiled line is computed."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.language.rows import Rows
from simstudy.numerics.arrays import Floats
from simstudy.numerics.groups import Groups

MOST_SUBJECTS = 50_000_000
MOST_VALUES = 200_000_000
"""In one data set: 1.6 GB."""

DrawCache = dict[Hashable, Floats]
"""What cells with common random numbers share, for one run of replicates."""


@dataclass(eq=False, kw_only=True)
class Tile(Rows):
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
        """One variable, a block with these ``columns``, or a column for each of several names."""
        shape = (*columns, self.count, self.length)
        if values.shape != shape:
            values = np.broadcast_to(values, shape)
        self.variables.update(zip(names, values if names[1:] else [values], strict=True))
