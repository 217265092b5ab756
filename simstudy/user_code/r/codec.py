"""R's serialization format for vectors, lists and data frames, and data sets in that format.

It is version 2 in the machine's own byte order, as "R Internals" describes in section 1.8.
R then needs no package to read a request or to write a reply, and does both in compiled code.
"""

import struct
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from simstudy.numerics.arrays import Floats, Integers

if TYPE_CHECKING:
    import pandas

_SYMBOL, _PAIR, _CHARACTERS, _LOGICAL, _INTEGER, _DOUBLE = 1, 2, 9, 10, 13, 14
_STRINGS, _LIST, _RAW, _NULL, _REFERENCE = 16, 19, 24, 254, 255
_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG, _IS_UTF8 = 1 << 8, 1 << 9, 1 << 10, 1 << 15
_ONE, _TWO = struct.Struct("=i"), struct.Struct("=ii")
_HEADER = b"B\n" + struct.pack("=iii", 2, 0x040000, 0x020300)

VECTOR_HEAD = _TWO.size
"""The bytes before the entries of a vector or a list."""
NA_INTEGER = -(2**31)
_NA_DOUBLE = np.uint64(0x7FF00000000007A2)


class Encoded(bytes):
    """A value that has been encoded already."""


class Tagged(NamedTuple):
    """A value with attributes, such as ``names``."""

    value: Any
    attributes: Mapping[str, Any]


def serialize(value: Any) -> bytes:
    return _HEADER + encode(value)


def encode(value: Any) -> Encoded:
    """Encode a value: like scalars as a vector, like rows as a matrix, a mapping as a list."""
    match value:
        case Encoded():
            return value
        case None:
            return Encoded(_ONE.pack(_NULL))
        case Tagged():
            return with_attributes(encode(value.value), attributes(value.attributes))
        case bytes():
            return Encoded(_TWO.pack(_RAW, len(value)) + value)
        case str():
            return strings([value])
        case Mapping():
            names = attributes({"names": strings([str(key) for key in value])})
            return with_attributes(list_of([encode(each) for each in value.values()]), names)
        case list() | tuple() if not _is_array(value):
            is_text = value and all(isinstance(each, str) for each in value)
            return strings(value) if is_text else list_of([encode(each) for each in value])
        case bool() | int() | float() | list() | tuple() | np.ndarray() | np.generic():
            return _array(np.asarray(value))
    raise TypeError(f"R cannot be given a {type(value).__name__}")


def _is_array(values: Sequence[Any]) -> bool:
    try:
        return len(values) > 0 and np.asarray(values).dtype.kind in "bif"
    except ValueError:
        return False


def _array(values: np.ndarray) -> Encoded:
    flat = values.ravel("F")
    vector = integers(flat, logical=True) if flat.dtype == bool else doubles(with_na(flat))
    if values.ndim < 2:
        return vector
    return with_attributes(vector, attributes({"dim": integers(np.array(values.shape))}))


def with_na(values: np.ndarray) -> np.ndarray:
    """The values as doubles, with R's NA for each NaN."""
    values = np.ascontiguousarray(values, dtype=float)
    if not (absent := np.isnan(values)).any():
        return values
    return np.where(absent, _NA_DOUBLE, values.view(np.uint64)).view(float)


def doubles(values: np.ndarray) -> Encoded:
    return Encoded(_TWO.pack(_DOUBLE, len(values)) + values.tobytes())


def integers(values: np.ndarray, *, logical: bool = False) -> Encoded:
    head = _TWO.pack(_LOGICAL if logical else _INTEGER, len(values))
    return Encoded(head + values.astype(np.int32, copy=False).tobytes())


def strings(values: Sequence[str | None]) -> Encoded:
    return Encoded(_TWO.pack(_STRINGS, len(values)) + b"".join(map(_characters, values)))


def list_of_lists(rows: Sequence[Sequence[bytes]]) -> Encoded:
    """A list of lists, joined in one pass."""
    parts = (part for row in rows for part in (_TWO.pack(_LIST, len(row)), *row))
    return Encoded(b"".join([_TWO.pack(_LIST, len(rows)), *parts]))


def list_of(items: Sequence[bytes]) -> Encoded:
    return Encoded(b"".join([_TWO.pack(_LIST, len(items)), *items]))


def attributes(values: Mapping[str, Any]) -> tuple[int, bytes]:
    """Attributes encoded once, which `with_attributes` can put on many values."""
    pairs = (
        _TWO.pack(_PAIR | _HAS_TAG, _SYMBOL) + _characters(name) + encode(value)
        for name, value in values.items()
    )
    flags = _HAS_ATTRIBUTES | (_IS_OBJECT if "class" in values else 0)
    return flags, b"".join(pairs) + _ONE.pack(_NULL)


def with_attributes(vector: Encoded, encoded: tuple[int, bytes]) -> Encoded:
    flags = _ONE.pack(_ONE.unpack_from(vector)[0] | encoded[0])
    return Encoded(b"".join([flags, memoryview(vector)[_ONE.size :], encoded[1]]))


@lru_cache(maxsize=4096)
def _characters(text: str | None) -> bytes:
    if text is None:
        return _TWO.pack(_CHARACTERS, -1)
    content = text.replace("\0", "").encode(errors="replace")
    return _TWO.pack(_CHARACTERS | _IS_UTF8, len(content)) + content


def unserialize_all(content: bytes) -> list[Any]:
    """The values that were written one after another, up to one that is cut short.

    Numbers come as arrays, strings and lists as lists, and a list with names as a dict.
    Other attributes are dropped.
    """
    reader, values = _Reader(content), []
    try:
        while reader.at < len(content):
            reader.at += len(_HEADER)
            reader.symbols.clear()
            values.append(reader.value())
    except (struct.error, ValueError):
        pass
    return values


class _Reader:
    def __init__(self, content: bytes) -> None:
        self.content, self.at = content, 0
        self.symbols: list[str | None] = []

    def value(self) -> Any:
        flags = self._integer()
        kind = flags & 0xFF
        if kind == _NULL:
            return None
        length = self._integer()
        value: Any
        if kind == _STRINGS:
            value = [self._text() for _ in range(length)]
        elif kind == _LIST:
            value = [self.value() for _ in range(length)]
        else:
            value = np.frombuffer(self.content, _DTYPES[kind], length, self.at)
            self.at += value.nbytes
            value = value.tobytes() if kind == _RAW else value
        if not flags & _HAS_ATTRIBUTES:
            return value
        found = self._attributes()
        if kind == _LIST and "names" in found:
            return dict(zip(found["names"], value, strict=True))
        return value

    def _attributes(self) -> dict[Any, Any]:
        found = {}
        while self._integer() != _NULL:
            tag = self._integer()
            if tag & 0xFF != _REFERENCE:
                self.symbols.append(self._text())
            name = self.symbols[(tag >> 8) - 1 if tag & 0xFF == _REFERENCE else -1]
            found[name] = self.value()
        return found

    def _integer(self) -> int:
        self.at += 4
        return _ONE.unpack_from(self.content, self.at - 4)[0]

    def _text(self) -> str | None:
        _, length = _TWO.unpack_from(self.content, self.at)
        start = self.at + 8
        self.at = start + max(length, 0)
        if self.at > len(self.content):
            raise ValueError("the text is cut short")
        return None if length < 0 else self.content[start : self.at].decode(errors="replace")


_DTYPES = {_LOGICAL: np.int32, _INTEGER: np.int32, _DOUBLE: np.float64, _RAW: np.uint8}


def from_columns(
    columns: Mapping[str, Floats],
    categories: Mapping[str, Sequence[Any]],
    count: int,
    sizes: Integers | None,
) -> list[Encoded]:
    """A data frame for each replicate of (replicate, row) columns. ``categories`` are factors."""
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
    """Data frames of one size, made by writing each one's numbers over one encoded frame."""
    vectors, numbers = [], []
    for name, values in columns.items():
        if name in categories:
            numbers.append(
                np.where(np.isnan(values), NA_INTEGER, values + 1).astype(np.int32, order="C")
            )
            first = integers(numbers[-1][0])
            vectors.append(with_attributes(first, _factor(categories[name])))
        else:
            numbers.append(with_na(values))
            vectors.append(doubles(numbers[-1][0]))
    template = np.frombuffer(_frame(vectors, tuple(columns), size), np.uint8)
    frames, start = np.tile(template, (len(numbers[0]), 1)), VECTOR_HEAD
    for vector, column in zip(vectors, numbers, strict=True):
        content = column.view(np.uint8) if size else column
        frames[:, start + VECTOR_HEAD :][:, : content.shape[1]] = content
        start += len(vector)
    return [Encoded(frame) for frame in frames]


def from_frame(frame: "pandas.DataFrame") -> Encoded:
    """Encode a data frame. Columns stay numbers, integers, logicals, text, factors or times."""
    vectors = [_vector(column) for _, column in frame.items()]
    return _frame(vectors, tuple(map(str, frame.columns)), len(frame))


def _vector(column: "pandas.Series") -> Encoded:
    import pandas

    missing = column.isna().to_numpy()
    if isinstance(column.dtype, pandas.CategoricalDtype):
        codes = np.where(missing, NA_INTEGER, column.cat.codes.to_numpy(np.int32) + 1)
        levels = _factor(column.cat.categories, is_ordered=bool(column.cat.ordered))
        return with_attributes(integers(codes), levels)
    kind = pandas.api.types.infer_dtype(column, skipna=True)
    if kind == "datetime64":
        seconds = (pandas.to_datetime(column, utc=True) - pandas.Timestamp(0, tz="UTC")).dt
        time = {"class": ["POSIXct", "POSIXt"], "tzone": "UTC"}
        return encode(Tagged(seconds.total_seconds().to_numpy(float), time))
    if kind not in ("boolean", "integer", "floating", "mixed-integer-float", "empty"):
        return strings([None if m else str(v) for v, m in zip(column, missing, strict=True)])
    numbers = column.to_numpy(float, na_value=np.nan)
    if kind in ("boolean", "integer") and (np.abs(numbers[~missing]) < -NA_INTEGER).all():
        return integers(np.where(missing, NA_INTEGER, numbers), logical=kind == "boolean")
    return doubles(with_na(numbers))


def _factor(labels: Sequence[Any], *, is_ordered: bool = False) -> tuple[int, bytes]:
    levels = [f"{label:.15g}" if isinstance(label, float) else str(label) for label in labels]
    kinds = ["ordered", "factor"] if is_ordered else ["factor"]
    return attributes({"levels": strings(levels), "class": kinds})


def _frame(vectors: Sequence[Encoded], names: tuple[str, ...], rows: int) -> Encoded:
    return with_attributes(list_of(vectors), _frame_attributes(names, rows))


@lru_cache(maxsize=1024)
def _frame_attributes(names: tuple[str, ...], rows: int) -> tuple[int, bytes]:
    numbered = integers(np.array([NA_INTEGER, -rows] if rows else []))
    values = {"names": strings(names), "class": "data.frame", "row.names": numbered}
    return attributes(values)
