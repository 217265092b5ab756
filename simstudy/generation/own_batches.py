"""Batches of data sets on their way to users' functions and from them."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.generation.batch import Batch
from simstudy.numerics.arrays import Integers
from simstudy.user_code.r.codec import Encoded, encode, integers
from simstudy.user_code.r.data_sets import from_columns, from_frame

if TYPE_CHECKING:
    import pandas

_encoded: "weakref.WeakKeyDictionary[Batch, list[Encoded]]" = weakref.WeakKeyDictionary()


class _MadeInR(Sequence["pandas.DataFrame"]):
    """R's estimators get each object just as the process made it; Python's get a frame of it."""

    def __init__(self, batch: Batch, objects: list[bytes]) -> None:
        self.objects, self._batch = objects, batch
        self._frames: list[pandas.DataFrame] = []

    def __len__(self) -> int:
        return len(self.objects)

    def __getitem__(self, at: Any) -> Any:
        self._frames = self._frames or self._batch.frames()
        return self._frames[at]


class AlteredOriginals(Sequence["pandas.DataFrame"]):
    """The data sets that a user's process made, with other rows and with some other columns.

    The remaining columns keep the types that the process gave them. Copy i has the ``rows[i]`` of
    the data set ``parents[i]`` of ``source``, and the variables of ``columns``.
    """

    def __init__(
        self, source: Batch, parents: Integers, rows: Sequence[Integers], columns: Batch
    ) -> None:
        self.source, self.parents, self.rows, self.columns = source, parents, rows, columns

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, at: Any) -> Any:
        frame = self.source.originals[self.parents[at]].iloc[self.rows[at]].reset_index(drop=True)
        for name, column in self._frames[at].items() if self.columns.variables else ():
            old = frame[name].dtype if name in frame else column.dtype
            is_whole = column.dtype.kind == "f" and (column % 1 == 0).all()
            is_text = column.dtype == "category" and old.kind == "O" and old != "category"
            keeps_kind = is_text or (
                is_whole and (old.kind in "iu" or (old.kind == "b" and column.isin((0, 1)).all()))
            )
            frame[name] = column.astype(old) if keeps_kind else column
        return frame

    @cached_property
    def _frames(self) -> list["pandas.DataFrame"]:
        return self.columns.frames()

    def for_r(self) -> list[Encoded]:
        made = self.source.originals
        if not isinstance(made, _MadeInR):
            return [from_frame(frame) for frame in self]
        sizes = self.source.rows.sizes
        columns = data_sets_for_r(self.columns) if self.columns.variables else [None] * len(self)
        return [
            encode(
                {
                    "whole": made.objects[parent],
                    "rows": integers(rows + 1),
                    "size": self.source.rows.length if sizes is None else sizes[parent],
                    "columns": own,
                }
            )
            for parent, rows, own in zip(self.parents.tolist(), self.rows, columns, strict=True)
        ]


def data_sets_for_r(batch: Batch) -> list[Encoded]:
    if batch not in _encoded:
        if isinstance(batch.originals, _MadeInR):
            _encoded[batch] = [encode(each) for each in batch.originals.objects]
        elif isinstance(batch.originals, AlteredOriginals):
            _encoded[batch] = batch.originals.for_r()
        elif batch.originals:
            _encoded[batch] = [from_frame(frame) for frame in batch.originals]
        else:
            columns = batch.columns()
            _encoded[batch] = from_columns(columns, batch.categories, batch.count, batch.sizes)
    return _encoded[batch]


def batches_from_r(first: int, made: list[dict[str, Any]]) -> list[Batch]:
    """One for each run of data sets that have the same columns and labels."""
    batches = []
    for kind, alike in groupby(made, _kind):
        batches.append(_batch(first, kind, list(alike)))
        first += batches[-1].count
    return batches


class _Column(NamedTuple):
    name: str
    labels: tuple[str, ...] | None


def _kind(made: dict[str, Any]) -> list[_Column]:
    return [_Column(name, labels and tuple(labels)) for (name,), _, labels in made["columns"]]


def _batch(first: int, columns: list[_Column], made: list[dict[str, Any]]) -> Batch:
    """The shorter vectors of a list are filled up with missing values."""
    if not columns or len({column.name for column in columns}) < len(columns):
        raise InputError("must return columns, each with a name of its own")
    sizes = np.array([max(len(values) for _, values, _ in each["columns"]) for each in made])
    present = np.arange(sizes.max()) < sizes[:, None]
    variables = {}
    for at, column in enumerate(columns):
        values = np.where(present, np.nan, 0.0)
        for row, each in zip(values, made, strict=True):
            given = each["columns"][at][1]
            row[: len(given)] = given
        values[np.isnan(values)] = np.nan  # R's NA is a NaN that signals.
        variables[column.name] = np.where(present, values - 1, 0.0) if column.labels else values
    batch = Batch(
        first,
        len(made),
        variables,
        {column.name: column.labels for column in columns if column.labels},
        incomplete=any(np.isnan(values).any() for values in variables.values()),
        sizes=None if present.all() else sizes,
    )
    return replace(batch, originals=_MadeInR(batch, [each["whole"] for each in made]))
