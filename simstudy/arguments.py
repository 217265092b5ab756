"""How a message names an argument: as a flag on the command line, and as a keyword in Python."""

import contextlib
import shlex
from collections.abc import Iterator
from contextvars import ContextVar

Value = str | int | bool | list[str]

_on_command_line = ContextVar("on_command_line", default=False)


@contextlib.contextmanager
def as_flags() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def named(argument: str, value: Value | None = None) -> str:
    """``--recompute A --recompute B``, or ``recompute=['A', 'B']``."""
    if not _on_command_line.get():
        return f"{argument}=..." if value is None else f"{argument}={value!r}"
    flag = f"--{argument.replace('_', '-')}"
    if value is None or value is True:
        return flag
    values = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(str(each))}" for each in values)


def call(command: str, *positional: str, **arguments: Value) -> str:
    """``simstudy verify a.zarr --repair``, or ``simstudy.verify('a.zarr', repair=True)``."""
    given = [named(argument, value) for argument, value in arguments.items()]
    if _on_command_line.get():
        return " ".join(["simstudy", command, *map(shlex.quote, positional), *given])
    return f"simstudy.{command}({', '.join([*map(repr, positional), *given])})"
