"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs

from simstudy.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BYTES_INSPECTED = 4096
_DOS_END_OF_FILE = "\x1a"


def decode(data: bytes, name: str) -> str:
    r"""The text of a file, with ``\n`` ending its lines.

    A byte-order mark decides the encoding. Without one, UTF-16 and UTF-32 are known by their zero
    bytes, and whatever is not valid UTF-8 is read as Windows-1252.

    Parameters
    ----------
    data
        The file's bytes.
    name
        What to call the file in a message.
    """
    encoding = _marked_encoding(data) or _wide_encoding(data) or _narrow_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}:{line}: this is not text in a known encoding; save the file as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").rstrip("\0" + _DOS_END_OF_FILE)
    if "\0" in text:
        raise InputError(f"{name}: this is a binary file, not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, from where the zero bytes of mostly Latin text fall."""
    start = data[:_BYTES_INSPECTED]
    zero = tuple(start[i::4].count(0) > len(start) / 8 for i in range(4))
    return {
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
    }.get(zero)  # type: ignore[arg-type]


def _narrow_encoding(data: bytes) -> str:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
