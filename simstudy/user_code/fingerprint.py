"""The digest by which a store of format 1 knows a Python function. It must never change.

It covers the function and the user's functions, classes and values that it refers to.
"""

import ast
import hashlib
import inspect
import linecache
import random
import sys
import textwrap
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from simstudy.user_code.function import is_users_file, is_users_module

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic)
_DEEPEST = 100


def fingerprint(function: Callable[..., Any]) -> str:
    """A function's digest. That of an installed one covers its name and package version."""
    linecache.checkcache()
    home = getattr(function, "__module__", None) or ""
    package = sys.modules.get(home.partition(".")[0])
    version = None if is_users_module(package) else getattr(package, "__version__", None)
    parts = "\n".join(_parts([function, version], {}, 0))
    return hashlib.sha256(parts.encode(errors="replace")).hexdigest()[:16]


def _outside_values(function: types.FunctionType) -> list[Any]:
    """What a function reads from its closure, its module and other modules of the user's."""
    names = sorted({name for code in codes_in(function.__code__) for name in code.co_names})
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    for value in found:  # The list grows as modules turn up in it.
        if is_users_module(value):
            attributes = [vars(value)[name] for name in names if name in vars(value)]
            found += [new for new in attributes if not any(new is old for old in found)]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # Not assigned yet.
            continue
    return found


def _parts(value: Any, seen: dict[int, Any], depth: int) -> Iterator[str]:
    if isinstance(value, PLAIN):
        yield repr(value)
    elif id(value) not in seen and depth < _DEEPEST:
        seen[id(value)] = value  # Held, so that its id is not reused.
        yield type(value).__name__
        for part in contents(value):
            yield from _parts(part, seen, depth + 1)


def contents(value: Any) -> list[Any]:
    match value:
        case np.ndarray() if value.dtype != object:
            return [value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        case list() | tuple() | np.ndarray():
            return list(value.flat if isinstance(value, np.ndarray) else value)
        case dict():
            return [*value, *value.values()]
        case set() | frozenset():
            return sorted(map(repr, value))
        case types.FunctionType() if is_users_file(value.__code__.co_filename):
            return [
                _source(value),
                value.__defaults__,
                value.__kwdefaults__,
                _outside_values(value),
            ]
        case types.FunctionType():
            return [value.__name__, getattr(value, "__wrapped__", None)]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case types.ModuleType() | types.BuiltinFunctionType() | np.ufunc():
            return [value.__name__]
        case property():
            return [value.fget]
        case type():
            return [value.__name__, *_own_members(value)]
    if isinstance(value, GENERATORS):
        return []
    if hasattr(type(value), "to_numpy"):
        return [value.to_numpy()]
    if wrapped := getattr(value, "__wrapped__", None):  # Decorators, static and class methods.
        return [wrapped]
    try:
        return [type(value), value.__reduce_ex__(4)[1:3]]
    except Exception:  # What cannot be pickled has no state to compare.
        return [type(value)]


def _own_members(kind: type) -> Iterator[Any]:
    for base in kind.__mro__:
        home = sys.modules.get(base.__module__)
        if home is None or is_users_module(home) or base.__module__ == "__main__":
            for name, member in vars(base).items():
                is_written = (
                    inspect.isfunction(member) and member.__code__.co_filename != "<string>"
                )
                if is_written or not name.startswith(("__", "_abc")):
                    yield name, member


def _source(function: types.FunctionType) -> Any:
    """A function's source, or else its bytecode, which changes with Python's version."""
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(function.__code__))).body
    except (OSError, SyntaxError, ValueError):
        definition = None
    if isinstance(definition, ast.FunctionDef) and function.__name__ != "<lambda>":
        if ast.get_docstring(definition) is not None:
            del definition.body[0]
        return ast.unparse(definition)
    return [
        (code.co_code, code.co_names, [c for c in code.co_consts if not inspect.iscode(c)])
        for code in codes_in(function.__code__)
    ]


def codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from codes_in(inner)
