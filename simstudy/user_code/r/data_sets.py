"""Data sets as R's data frames."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from simstudy.numerics.arrays import Floats, Integers
from simstudy.user_code.r import codec
from simstudy.user_code.r.codec import NA_INTEGER, Encoded

if TYPE_CHECKING:
    import pandas


def from_columns(
    columns: Mapping[str, Floats],
    categories: Mapping[str, Sequence[Any]],
    count: int,
    sizes: Integers | None,
) -> list[Encoded]:
    """``columns`` are (replicate, subject). Those with ``categories`` become factors."""
    n = max(values.shape[1] for values in columns.values())
    lengths = np.full(count, n) if sizes is None else sizes
    frames: dict[int, Encoded] = {}
    for size in np.unique(lengths).tolist():
        at = np.flatnonzero(lengths == size)
        chosen = slice(None) if len(at) == count else at
        own = {name: np.broadcast_to(x, (count, n))[chosen, :size] for name, x in columns.items()}
        frames.update(zip(at.tolist(), _of_one_size(own, categories, size), strict=True))
    return [frames[at] for at in range(count)]


def _of_one_size(
    columns: Mapping[str, Floats], categories: Mapping[str, Sequence[Any]], size: int
) -> list[Encoded]:
    """They differ only in their numbers, which are written over those of one encoded frame."""
    vectors, numbers = [], []
    for name, values in columns.items():
        if name in categories:
            numbers.append(
                np.where(np.isnan(values), NA_INTEGER, values + 1).astype(np.int32, order="C")
            )
            first = codec.integers(numbers[-1][0])
            vectors.append(codec.with_attributes(first, _factor(categories[name])))
        else:
            numbers.append(codec.with_na(values))
            vectors.append(codec.doubles(numbers[-1][0]))
    template = np.frombuffer(_frame(vectors, tuple(columns), size), np.uint8)
    frames, start = np.tile(template, (len(numbers[0]), 1)), codec.VECTOR_HEAD
    for vector, values in zip(vectors, numbers, strict=True):
        content = values.view(np.uint8) if size else values
        frames[:, start + codec.VECTOR_HEAD :][:, : content.shape[1]] = content
        start += len(vector)
    return [Encoded(frame) for frame in frames]


def from_frame(frame: "pandas.DataFrame") -> Encoded:
    """Each column keeps its kind: numbers, whole numbers, logicals, text, factors or times."""
    vectors = [_vector(column) for _, column in frame.items()]
    return _frame(vectors, tuple(map(str, frame.columns)), len(frame))


def _vector(column: "pandas.Series") -> Encoded:
    import pandas

    missing = column.isna().to_numpy()
    if isinstance(column.dtype, pandas.CategoricalDtype):
        codes = np.where(missing, NA_INTEGER, column.cat.codes.to_numpy(np.int32) + 1)
        levels = _factor(column.cat.categories, is_ordered=bool(column.cat.ordered))
        return codec.with_attributes(codec.integers(codes), levels)
    kind = pandas.api.types.infer_dtype(column, skipna=True)
    if kind == "datetime64":
        seconds = (pandas.to_datetime(column, utc=True) - pandas.Timestamp(0, tz="UTC")).dt
        time = {"class": ["POSIXct", "POSIXt"], "tzone": "UTC"}
        return codec.encode(codec.Tagged(seconds.total_seconds().to_numpy(float), time))
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "empty"):
        return codec.strings([None if m else str(v) for v, m in zip(column, missing, strict=True)])
    numbers = column.to_numpy(float, na_value=np.nan)
    if kind in ("boolean", "integer") and (np.abs(numbers[~missing]) < -NA_INTEGER).all():
        return codec.integers(np.where(missing, NA_INTEGER, numbers), logical=kind == "boolean")
    return codec.doubles(codec.with_na(numbers))


def _factor(labels: Sequence[Any], *, is_ordered: bool = False) -> tuple[int, bytes]:
    levels = [f"{label:.15g}" if isinstance(label, float) else str(label) for label in labels]
    kinds = ["ordered", "factor"] if is_ordered else ["factor"]
    return codec.attributes({"levels": codec.strings(levels), "class": kinds})


def _frame(vectors: Sequence[Encoded], names: tuple[str, ...], rows: int) -> Encoded:
    return codec.with_attributes(codec.list_of(vectors), _frame_attributes(names, rows))


@lru_cache(maxsize=1024)
def _frame_attributes(names: tuple[str, ...], rows: int) -> tuple[int, bytes]:
    numbered = codec.integers(np.array([NA_INTEGER, -rows] if rows else []))
    values = {"names": codec.strings(names), "class": "data.frame", "row.names": numbered}
    return codec.attributes(values)
