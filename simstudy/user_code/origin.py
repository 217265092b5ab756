"""Telling a user's own code from what is installed."""

import sysconfig
import traceback
import types
from pathlib import Path
from typing import Any

_INSTALLED = (Path(__file__).parents[1], Path(sysconfig.get_path("stdlib")))


def is_users_file(file: str) -> bool:
    if "-packages" in file or file.startswith("<frozen"):
        return False
    return not any(Path(file).is_relative_to(folder) for folder in _INSTALLED)


def is_users_module(module: Any) -> bool:
    file = vars(module).get("__file__") if isinstance(module, types.ModuleType) else None
    return isinstance(file, str) and file.endswith(".py") and is_users_file(file)


def describe_exception(error: BaseException) -> str:
    """The exception's type and message, and the last line of the user's that it passed."""
    places = [
        f" ({Path(frame.f_code.co_filename).name}:{line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if is_users_file(frame.f_code.co_filename)
    ]
    return f"{type(error).__name__}: {error}{''.join(places[-1:])}"
