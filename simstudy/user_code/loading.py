"""Loading a `UserFunction` from a reference such as ``file.py:name`` or ``package::name``."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.user_code.function import UserFunction

_FORMS = "file.py:name, package.module:name, file.R:name or package::name"


def find_function(
    reference: str | Callable[..., Any], folder: Path, texts: Iterable[str] = ()
) -> UserFunction:
    """Load a function, which runs its file's code. A file is relative to ``folder``.

    ``texts`` are those that the function will be given, which may name files or other functions.
    """
    from simstudy.user_code.python import function as python
    from simstudy.user_code.r import function as r

    folder, texts = _absolute(folder), tuple(texts)
    if callable(reference):
        return python.from_object(reference, folder, texts)
    if reference.startswith("<"):
        raise InputError(f"{reference} was given as a Python object, which a store does not keep")
    home, _, name = (part.strip() for part in reference.replace("\\", "/").rpartition(":"))
    source = home.rstrip(": ")
    if not source or not all(part.isidentifier() for part in f"_{name}".split(".")) or not name:
        raise InputError(f"name a function as {_FORMS}, not {reference}")
    if source.lower().endswith(".r"):
        return r.from_file(reference, _file(folder, source), name, folder, texts)
    if source.endswith(".py"):
        return python.from_file(reference, _file(folder, source), name, folder, texts)
    if Path(source).suffix and os.path.isfile(folder / source):  # noqa: PTH113
        raise InputError(f"the name of {source} must end in .py for Python, or in .R for R")
    if home.endswith(":"):
        return r.from_package(reference, source, name, folder, texts)
    return python.from_module(reference, home, name, folder, texts)


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))


def _file(folder: Path, name: str) -> Path:
    path = _absolute(folder / Path(name).expanduser())
    if not path.is_file():
        hint = suggest(path.name, (file.name for file in path.parent.glob("*.[pRr]*")))
        raise InputError(f"there is no file {path}{hint if 'mean' in hint else ''}")
    return path
