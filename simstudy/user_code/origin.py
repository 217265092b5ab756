"""Telling a user's own code from what is installed."""

import os
import site
import sysconfig
import traceback
import types
from functools import cache
from pathlib import Path
from typing import Any

_INSTALLED = tuple(
    f"{spelling(folder)}{os.sep}"
    for folder in (Path(__file__).parents[1], sysconfig.get_path("stdlib"), site.USER_SITE or "?")
    for spelling in (os.path.abspath, os.path.realpath)
)


@cache
def is_users_file(file: str) -> bool:
    if file.startswith(("<frozen", *_INSTALLED)):
        return False
    return not {"site-packages", "dist-packages"} & set(Path(file).parts)


def is_users_module(module: Any) -> bool:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    return isinstance(file, str) and file.endswith(".py") and is_users_file(file)


def describe_exception(error: BaseException) -> str:
    """The exception's type and message, and the last line of the user's that it passed."""
    places = [
        f" ({Path(frame.f_code.co_filename).name}:{line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users_file(file := frame.f_code.co_filename) and not _is_compiled(file)
    ]
    return f"{type(error).__name__}: {error}{''.join(places[-1:])}"


def _is_compiled(file: str) -> bool:
    """A library's compiled parts report the relative paths that they were built from."""
    return file.endswith((".pyx", ".pxi", ".pxd"))
