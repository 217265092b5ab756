"""Reading text in whichever encoding it was saved, and writing a file that a user named."""

import codecs
import os
import re
from pathlib import Path

from simstudy.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BY_ZEROS = {"x000": "utf-32-le", "000x": "utf-32-be", "x0x0": "utf-16-le", "0x0x": "utf-16-be"}
_CONTROL = re.compile("[\x01-\x07\x0e-\x19]")
# Western words have an accent here and there; other scripts have nothing but high bytes.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")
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
    encoding = _marked_encoding(data) or _wide_encoding(data)
    try:
        text = data.decode(encoding) if encoding else _decode_narrow(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}:{line}: this is not text in a known encoding; save the file as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").replace("\0", "").rstrip(_DOS_END_OF_FILE)
    if _CONTROL.search(text):
        raise InputError(f"{name}: this is a binary file, not text")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)


def _wide_encoding(data: bytes) -> str | None:
    """The encoding, if the zero bytes of mostly Latin text show it to be UTF-16 or UTF-32."""
    start = data[:_BYTES_INSPECTED]
    zeros = "".join("0" if start[i::4].count(0) > len(start) / 8 else "x" for i in range(4))
    return _BY_ZEROS.get(zeros)


def _decode_narrow(data: bytes) -> str:
    """Decode as UTF-8, and any invalid bytes as Windows-1252: edits on two systems mix them."""
    return data.decode("utf-8", errors="simstudy.western")


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    if _OTHER_SCRIPT.match(error.object, error.start):
        raise error
    try:
        return error.object[error.start : error.end].decode("cp1252"), error.end
    except UnicodeDecodeError:
        raise error from None


codecs.register_error("simstudy.western", _as_western)


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write a file, with text as UTF-8, and make any missing folders."""
    file = Path(path).expanduser()
    try:
        if not file.parent.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}") from None
