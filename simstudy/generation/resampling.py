"""Columns of a real file, whose rows a plasmode study resamples."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.numerics.arrays import Floats


@dataclass(frozen=True, eq=False)
class Population:
    """``values`` is (column, row); a column of labels holds positions among its categories."""

    values: Floats
    categories: dict[str, tuple[Any, ...]]
    file: str
    file_digest: str

    @property
    def digest(self) -> str:
        """Of the values that are used, so that saving the file another way changes nothing."""
        content = np.nan_to_num(self.values, nan=np.inf).tobytes() + repr(self.categories).encode()
        return hashlib.sha256(content).hexdigest()[:16]

    def pick(self, rows: Floats) -> Floats:
        """These rows, counted from 0 and rounded down."""
        return self.values[:, np.nan_to_num(rows).astype(np.intp)]


def read_population(path: Path, names: Sequence[str]) -> Population:
    from simstudy.files.tables import read_table

    frame = read_table(path)
    if frame.empty:
        raise InputError(f"{path.name} has no rows to resample")
    columns, categories = coded_columns(frame, names)
    file = path if path.exists() else path.with_name(path.name.rpartition("#")[0])
    with file.open("rb") as content:
        digest = hashlib.file_digest(content, "sha256").hexdigest()
    return Population(np.stack(columns), categories, path.name, digest)


def coded_columns(
    frame: Any, names: Sequence[str]
) -> tuple[list[Floats], dict[str, tuple[Any, ...]]]:
    """The named columns as numbers, and the labels of those that are categorical."""
    from simstudy.files.columns import categorical_column, is_numeric, numeric_column

    columns, categories = [], {}
    for name in names:
        if is_numeric(frame, name):
            columns.append(numeric_column(frame, name))
        else:
            codes, labels = categorical_column(frame, name)
            columns.append(codes)
            categories[name] = tuple(labels)
    return columns, categories
