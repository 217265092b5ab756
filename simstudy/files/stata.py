"""Writing Stata's format 118, as `help dta` specifies it. The writer of pandas needs every row."""

import re
import struct
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate, count
from typing import IO

import numpy as np

_DOUBLE, _LONG = 65526, 65528
_MISSING_DOUBLE, _MISSING_LONG = 2.0**1023, 2147483621
_LARGEST = np.nextafter(_MISSING_DOUBLE, 0)
_LONGEST_NAME = 32
_NAME_BYTES, _FORMAT_BYTES, _LABEL_BYTES = 129, 57, 321
_RESERVED = re.compile(r"byte|double|float|if|in|int|long|str[0-9]+|strL|using|with|[_0-9].*|")


def write_stata(
    file: IO[bytes],
    columns: Mapping[str, type | Sequence[str]],
    batches: Iterable[Sequence[np.ndarray]],
) -> None:
    """Text becomes whole numbers with value labels, which commands such as reshape need.

    Stata has no infinity, so its largest number stands for that.
    """
    names = _legal_names(columns)
    labels = {n: k for n, k in zip(names, columns.values(), strict=True) if not isinstance(k, type)}
    record = np.dtype([(name, "<i4" if name in labels else "<f8") for name in names])
    places = [0]

    def section(tag: str, content: bytes = b"") -> None:
        places.append(file.tell())
        file.write(_tagged(tag, content))

    file.write(_header(len(names), 0))
    section("map", bytes(14 * 8))
    section(
        "variable_types",
        np.where([n in labels for n in names], _LONG, _DOUBLE).astype("<u2").tobytes(),
    )
    section("varnames", _padded(names, _NAME_BYTES))
    section("sortlist", bytes(2 * len(names) + 2))
    section("formats", _padded(["%12.0g"] * len(names), _FORMAT_BYTES))
    section("value_label_names", _padded([n * (n in labels) for n in names], _NAME_BYTES))
    section("variable_labels", _padded([name[:80] for name in columns], _LABEL_BYTES))
    section("characteristics")
    places.append(file.tell())
    file.write(b"<data>")
    total = 0
    for rows in batches:
        table = np.empty(len(rows[0]), record)
        for name, values in zip(names, rows, strict=True):
            if name in labels:
                table[name] = np.where(values < 0, _MISSING_LONG, values.astype("<i4") + 1)
            else:
                table[name] = np.nan_to_num(
                    np.clip(values, -_LARGEST, _LARGEST), nan=_MISSING_DOUBLE
                )
        file.write(table.tobytes())
        total += len(table)
    file.write(b"</data>")
    section("strls")
    section("value_labels", b"".join(_value_labels(*each) for each in labels.items()))
    places.append(file.tell())
    file.write(b"</stata_dta>")
    places.append(file.tell())
    file.seek(0)
    file.write(_header(len(names), total) + _tagged("map", struct.pack("<14Q", *places)))


def _header(columns: int, rows: int) -> bytes:
    parts = {
        "release": b"118",
        "byteorder": b"LSF",
        "K": struct.pack("<H", columns),
        "N": struct.pack("<Q", rows),
        "label": bytes(2),
        "timestamp": bytes(1),
    }
    return b"<stata_dta>" + _tagged("header", b"".join(_tagged(*part) for part in parts.items()))


def _value_labels(name: str, labels: Sequence[str]) -> bytes:
    texts = [label.encode(errors="replace") + b"\0" for label in labels]
    *starts, length = accumulate(map(len, texts), initial=0)
    numbers = [len(texts), length, *starts, *range(1, len(texts) + 1)]
    table = np.array(numbers, "<i4").tobytes() + b"".join(texts)
    return _tagged("lbl", struct.pack("<i", len(table)) + _padded([name], _NAME_BYTES + 3) + table)


def _legal_names(given: Iterable[str]) -> list[str]:
    names: list[str] = []
    for name in (re.sub(r"\W", "_", name) for name in given):
        name = f"v_{name}" if _RESERVED.fullmatch(name) else name
        endings = (f"_{number}" if number > 1 else "" for number in count(1))
        choices = (name[: _LONGEST_NAME - len(ending)] + ending for ending in endings)
        names.append(next(choice for choice in choices if choice not in names))
    return names


def _tagged(tag: str, content: bytes) -> bytes:
    return f"<{tag}>".encode() + content + f"</{tag}>".encode()


def _padded(texts: Iterable[str], width: int) -> bytes:
    return b"".join(text.encode(errors="replace").ljust(width, b"\0") for text in texts)
