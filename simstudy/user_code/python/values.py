"""The values that a function holds in this session, and pickling it with them."""

import ast
import enum
import functools
import hashlib
import io
import linecache
import marshal
import os
import pickle
import re
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any

import cloudpickle
import numpy as np

from simstudy.user_code.fingerprint import GENERATORS, PLAIN, codes_in, contents
from simstudy.user_code.function import digest_of, is_users_file, is_users_module
from simstudy.user_code.python.survey import Survey, statement_of, words_in_code
from simstudy.user_code.reach import Statement

_Definitions = dict[tuple[str, int], tuple[list[ast.FunctionDef | ast.Lambda], list[str]]]
_ANNOTATIONS = ("__annotate__", "__annotate_func__")
"""The functions into which Python 3.14 compiles a class's annotations."""
_DEEPEST = 100
_DEEPEST_DATA = 6
_MOST_TEXTS = 2000


class Closure:
    """Everything that a function object refers to, directly or not.

    Attributes
    ----------
    statements
        The statement of each of the user's functions, by its file.
    extra_globals
        By function: what it reaches by name alone, as a formula's text does.
    """

    def __init__(self, function: Callable[..., Any], words: Iterable[str], survey: Survey) -> None:
        self.statements: dict[Path, list[Statement]] = {}
        self.extra_globals: list[tuple[types.FunctionType, dict[str, Any]]] = []
        self.libraries: set[str] = set()
        self.texts: list[str] = []
        self.holds_a_generator = False
        self._words, self._survey = frozenset(words), survey
        self._seen: dict[int, Any] = {}
        self._hash = hashlib.sha256()
        self._visit(function, 0, is_users=True)
        self.digest = self._hash.hexdigest()[:16]

    def _visit(self, value: Any, depth: int, *, is_users: bool) -> None:
        if isinstance(value, PurePath):
            value = str(value)
        if isinstance(value, PLAIN):
            self._hash.update(f"{_plain_text(value)}\n".encode())
            if isinstance(value, str) and is_users:  # It may name a file.
                self.texts += (
                    [value] if len(self.texts) < _MOST_TEXTS * (1 + ("." in value)) else []
                )
        elif id(value) not in self._seen and depth < _DEEPEST:
            self._seen[id(value)] = value  # Held, so that its id is not reused.
            self._hash.update(f"{type(value).__name__}\n".encode())
            self.holds_a_generator |= is_users and isinstance(value, GENERATORS)
            # SciPy's distributions hold NumPy's global generator, which is seeded for each call.
            is_users = self._note_library(value) is None and (is_users or callable(value))
            for part in self._contents(value):
                self._visit(part, depth + 1, is_users=is_users)

    def _note_library(self, value: Any) -> str | None:
        if isinstance(value, types.ModuleType):
            home = value.__name__
        elif isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
            home = value.__module__ or ""
        else:
            home = type(value).__module__
        top = home.partition(".")[0]
        module = sys.modules.get(top)
        if top in (*sys.stdlib_module_names, "__main__", "simstudy") or module is None:
            return None
        if top in self._survey.modules.files or is_users_module(module):
            return None
        self.libraries.add(top)
        return top

    def _contents(self, value: Any) -> list[Any]:
        match value:
            case types.FunctionType() if is_users_file(value.__code__.co_filename):
                return self._function(value)
            case types.FunctionType() if hasattr(value, "registry"):  # Of singledispatch.
                return [dict(value.registry)]
            case type():
                return [value.__name__, *_members(value)]
            case enum.Enum():
                return [type(value), value.name, value.value]
            case re.Pattern():
                return [value.pattern, value.flags]
            case functools.cached_property():
                return [value.func]
            case deque():
                return list(value)
            case tuple() | list() | dict() if is_users_module(_home(type(value))):
                return [type(value), *contents(value)]
        return _table(value) or contents(value)

    def _function(self, function: types.FunctionType) -> list[Any]:
        file = Path(function.__code__.co_filename).absolute()
        statement = _statement(function, partial(self._survey.resolve, file))
        self.statements.setdefault(file, []).append(statement)
        spaces, words = [function.__globals__], statement.words | self._words
        held = [*(function.__defaults__ or ()), *(spaces[0].get(word) for word in words)]
        words |= words_in_code(each for each in held if isinstance(each, str))
        cells = [cell for cell in function.__closure__ or () if cell != types.CellType()]
        found = [cell.cell_contents for cell in cells]
        spaces += [vars(value) for value in found if is_users_module(value)]
        for space in spaces:  # The list grows as the user's modules turn up.
            names = [
                name
                for name, value in list(space.items())
                if (name in words or (statement.looks_up and _may_be_looked_up(value, space)))
                and not name.startswith("__")
            ]
            values = {name: space[name] for name in sorted(names)}
            found += [*values, *values.values()]
            if space is function.__globals__:
                self.extra_globals.append((function, values))
            for module in filter(is_users_module, values.values()):
                spaces += [] if any(vars(module) is each for each in spaces) else [vars(module)]
        attributes = {key: each for key, each in vars(function).items() if key != "__signature__"}
        own = [function.__defaults__, function.__kwdefaults__, attributes]
        return [digest_of(statement.text), *own, *found]


def plain_values(spaces: Mapping[str, Any], names: Iterable[str]) -> dict[str, str]:
    """A digest of each number, text, array and table among these variables of a module."""
    texts = {name: _data_text(spaces[name], ()) for name in names if name in spaces}
    return {name: digest_of(text) for name, text in texts.items() if text and name[:2] != "__"}


def _data_text(value: Any, holders: tuple[int, ...]) -> str:
    """A data value as text, or else empty. Absolute paths differ by machine, and are omitted."""
    if isinstance(value, PLAIN):
        return "" if isinstance(value, str) and os.sep in value else _plain_text(value)
    if id(value) in holders or len(holders) > _DEEPEST_DATA or callable(value):
        return ""
    if isinstance(value, np.ndarray | list | tuple | dict):
        parts = contents(value)
    elif isinstance(value, types.SimpleNamespace) or is_users_module(_home(type(value))):
        parts = [] if isinstance(value, enum.Enum) else [getattr(value, "__dict__", None)]
    else:
        parts = _table(value)
    return ",".join(filter(None, (_data_text(part, (*holders, id(value))) for part in parts)))


def _plain_text(value: Any) -> str:
    return ascii(value.item() if isinstance(value, np.generic) else value)


def _table(value: Any) -> list[Any]:
    """The labels, kinds and values of one of pandas' objects."""
    if not type(value).__module__.startswith("pandas") or not hasattr(value, "to_numpy"):
        return []
    if hasattr(value, "columns"):
        return [value.columns, value.index, *(column for _, column in value.items())]
    labels = [getattr(value, "name", None), getattr(value.dtype, "categories", None)]
    return [*labels, getattr(value, "index", None), np.asarray(value)] if np.ndim(value) else []


def _home(kind: type) -> types.ModuleType | None:
    return sys.modules.get(kind.__module__)


def _may_be_looked_up(value: Any, space: Mapping[str, Any]) -> bool:
    """Whether a lookup by name may reach a value. In a notebook only code and numbers count."""
    if space.get("__name__") != "__main__":
        return True
    code = getattr(getattr(value, "__wrapped__", value), "__code__", None)
    return isinstance(value, int | float) or bool(code and is_users_file(code.co_filename))


def _members(kind: type) -> Iterator[Any]:
    """What the user wrote in a class, without what one version of Python or another adds."""
    for base in kind.__mro__:
        if _home(base) is None or is_users_module(_home(base)) or base.__module__ == "__main__":
            for name, member in sorted(vars(base).items()):
                file = getattr(getattr(member, "__code__", None), "co_filename", "<string>")
                is_written = file != "<string>" and is_users_file(file)
                if name in _ANNOTATIONS:
                    continue
                if is_written or not re.fullmatch(r"_\w*_|_abc\w*|_(make|replace|asdict)", name):
                    yield name, member


def _statement(function: types.FunctionType, resolve: Any) -> Statement:
    """A function's statement, from its source if possible: bytecode changes with Python."""
    code = function.__code__
    names = frozenset(name for each in codes_in(code) for name in each.co_names)
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    nodes, compiled = _definitions(source).get((code.co_name, code.co_firstlineno), ([], []))
    body: list[ast.stmt] = [
        ast.Expr(node) if isinstance(node, ast.Lambda) else node for node in nodes
    ]
    statement = statement_of(body[0] if len(body) == 1 else ast.Module(body, []), resolve)
    statement = replace(statement, words=statement.words | (names - {"open"} if nodes else names))
    # The file may have been edited since it was imported; and one line may hold two lambdas.
    if (instructions := _instructions(code)) in compiled:
        return replace(
            statement, text=f"{statement.text}{compiled.index(instructions) % len(nodes)}"
        )
    texts = tuple(c for each in codes_in(code) for c in each.co_consts if isinstance(c, str))
    imported = [] if nodes else [resolve(name, 0)[0] for name in names if "." not in name]
    return replace(
        statement,
        text=instructions,
        texts=texts,
        words=statement.words | words_in_code(texts),
        files=(*statement.files, *(file for files in imported for file in files)),
        looks_up=statement.looks_up if nodes else bool(names & {"getattr", "globals", "eval"}),
    )


@functools.lru_cache(maxsize=16)
def _definitions(source: str) -> _Definitions:
    """The functions in a source, and what they compile to, by name and first line."""
    found: _Definitions = {}
    try:
        tree = ast.parse(source)
        # A notebook compiles each statement alone, which can give other instructions.
        parts = [tree, *(ast.Module([node], []) for node in tree.body)]
        flags = ast.PyCF_ALLOW_TOP_LEVEL_AWAIT
        modules = [compile(part, "", "exec", flags, dont_inherit=True) for part in parts]
    except (SyntaxError, ValueError):
        return found
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            line = min(each.lineno for each in [node, *getattr(node, "decorator_list", ())])
            found.setdefault((getattr(node, "name", "<lambda>"), line), ([], []))[0].append(node)
    for code in (each for module in modules for each in codes_in(module)):
        if definition := found.get((code.co_name, code.co_firstlineno)):
            definition[1].append(_instructions(code))
    return found


def _instructions(code: types.CodeType) -> str:
    def constant(value: Any) -> str:
        return ascii(sorted(map(ascii, value)) if isinstance(value, frozenset) else value)

    return " ".join(
        f"{each.co_code.hex()} {each.co_names} "
        f"{[constant(c) for c in each.co_consts if not isinstance(c, types.CodeType)]}"
        for each in codes_in(code)
    )


_CACHED = type(functools.cache(print))


@dataclass(frozen=True)
class Pickled:
    """A pickled function, with its files' ``lines`` for tracebacks on any machine."""

    content: bytes
    lines: Mapping[str, list[str]]

    def load(self, place: Callable[[str], Any]) -> Callable[..., Any]:
        for file, lines in self.lines.items():
            linecache.cache.setdefault(file, (0, None, lines, file))
        function, extra_globals = pickle.loads(self.content)
        for each, values in extra_globals:
            space = each.__globals__
            space.update(values)
            if space.get("__file__") == each.__code__.co_filename:  # Data files lie beside it.
                space["__file__"] = str(place(space["__file__"]))
        return function


def pickled(function: Callable[..., Any], closure: Closure, *, with_modules: bool) -> Pickled:
    """Pickle a function. Unless ``with_modules``, what the user's files offer is only named."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for key, module in list(sys.modules.items()) if with_modules else ():
            if is_users_module(module) and module.__name__ == key and key not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        extra = [
            (each, {name: value for name, value in values.items() if _can_be_pickled(value)})
            for each, values in closure.extra_globals
        ]
        pickler = _Pickler(content := io.BytesIO(), with_modules=with_modules)
        pickler.dump((function, extra))
    return Pickled(content.getvalue(), {file: linecache.getlines(file) for file in pickler.files})


def _can_be_pickled(value: Any) -> bool:
    """Whether a value can be pickled. A word in a string may name any variable by chance."""
    try:
        _Pickler(io.BytesIO(), with_modules=False).dump(value)
    except Exception:
        return False
    return True


class _Pickler(cloudpickle.Pickler):
    """A pickler that also handles functools' wrappers, and keeps file names for tracebacks."""

    def __init__(self, file: io.BytesIO, *, with_modules: bool) -> None:
        super().__init__(file)
        self.files: set[str] = set()
        self._with_modules = with_modules

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.CodeType):
            self.files.add(value.co_filename)
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, functools.cached_property):
            return functools.cached_property, (value.func,), {"attrname": value.attrname}
        if isinstance(value, _CACHED) and self._goes_by_value(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if (
            isinstance(value, types.ModuleType)
            and _is_users_namespace(value)
            and self._with_modules
        ):
            members = {name: each for name, each in vars(value).items() if name[:2] != "__"}
            return types.ModuleType, (value.__name__,), members
        if _is_dispatcher(value) and self._goes_by_value(value.__wrapped__):
            methods = dict(value.registry)
            return functools.singledispatch, (value.__wrapped__,), methods, None, None, _register
        try:
            return super().reducer_override(value)
        except NameError:  # From Python 3.14, annotations may name what is never imported.
            annotate, value.__annotations__ = value.__annotate__, {}
            try:
                return super().reducer_override(value)
            finally:
                value.__annotate__ = annotate

    def _goes_by_value(self, function: Any) -> bool:
        code = getattr(function, "__code__", None)
        if code is None or not is_users_file(code.co_filename):
            return False
        return self._with_modules or function.__module__ == "__main__" or "<" in code.co_qualname


def _cached(function: Callable[..., Any], parameters: Mapping[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


def _is_dispatcher(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and {"registry", "dispatch"} <= vars(value).keys()


def _register(dispatcher: Any, methods: Mapping[type, Callable[..., Any]]) -> None:
    for kind, method in methods.items():
        dispatcher.register(kind, method)


def _is_users_namespace(module: types.ModuleType) -> bool:
    folders = [] if vars(module).get("__file__") else list(vars(module).get("__path__", ()))
    return bool(folders) and all(map(is_users_file, folders))
