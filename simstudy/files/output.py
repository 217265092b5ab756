"""Writing a file that a user named."""

import os
from pathlib import Path

from simstudy.errors import InputError


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Text is written as UTF-8, and missing folders are made."""
    file = Path(path).expanduser()
    try:
        if not file.parent.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
    except OSError as error:
        raise InputError(f"cannot write {os.fspath(path)}: {error.strerror}") from None
