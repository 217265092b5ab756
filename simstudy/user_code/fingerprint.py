"""A digest that changes when a function's behaviour may have.

It covers the function and those of the user's functions, classes and constants that it refers
to. Comments, layout and the rest of its file do not count, so a file can gain an estimator.
"""

import ast
import hashlib
import inspect
import linecache
import sys
import textwrap
import types
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from simstudy.user_code.origin import is_users_file, is_users_module

_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)


def fingerprint(function: Callable[..., Any]) -> str:
    linecache.checkcache()
    parts = "\n".join(_parts(function, {}))
    return hashlib.sha256(parts.encode(errors="replace")).hexdigest()[:16]


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[str]:
    if isinstance(value, _PLAIN):
        yield repr(value)
    elif id(value) not in seen:
        seen[id(value)] = value  # Held, so that its id is not reused.
        yield type(value).__name__
        for part in _contents(value):
            yield from _parts(part, seen)


def _contents(value: Any) -> list[Any]:
    match value:
        case np.ndarray():
            return value.tolist() if value.dtype == object else [value.shape, _hash(value)]
        case list() | tuple():
            return list(value)
        case dict():
            return [*value, *value.values()]
        case set() | frozenset():
            return sorted(map(repr, value))
        case partial():
            return [value.func, value.args, value.keywords]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case types.FunctionType() if is_users_file(value.__code__.co_filename):
            cells = [
                cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()
            ]
            return [
                _source(value),
                value.__defaults__,
                value.__kwdefaults__,
                cells,
                _globals(value),
            ]
        case types.FunctionType():
            package = sys.modules.get(value.__module__.partition(".")[0])
            version = getattr(package, "__version__", None)
            return [value.__qualname__, version, getattr(value, "__wrapped__", None)]
        case type():
            methods = [m for base in value.__mro__ for m in vars(base).values()]
            own = (m for m in methods if inspect.isfunction(m))
            return [value.__name__, *(m for m in own if is_users_file(m.__code__.co_filename))]
    if hasattr(value, "__wrapped__"):  # Numba's and functools' decorators.
        return [value.__wrapped__]
    if hasattr(value, "to_numpy"):
        return [value.to_numpy()]
    home = sys.modules.get(type(value).__module__)
    is_own = is_users_module(home) or type(value).__module__ == "__main__"
    return [type(value), getattr(value, "__dict__", None)] if is_own else []


def _hash(array: np.ndarray) -> str:
    return hashlib.sha256(array.tobytes()).hexdigest()


def _source(function: types.FunctionType) -> Any:
    """The source if it can be had, since bytecode changes with Python's version."""
    if function.__name__ != "<lambda>":
        try:
            return ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(function.__code__))))
        except (OSError, SyntaxError):
            pass
    return [
        (code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])
        for code in _codes(function.__code__)
    ]


def _globals(function: types.FunctionType) -> list[Any]:
    """What the function reads from its module, and from other modules of the user's."""
    names = sorted({name for code in _codes(function.__code__) for name in code.co_names})
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in found:  # The list grows as modules turn up in it.
        if is_users_module(value):
            attributes = [vars(value)[name] for name in names if name in vars(value)]
            found += [new for new in attributes if not any(new is old for old in found)]
    return found


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _codes(inner)
