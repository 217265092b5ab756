"""Sending a function as it is in this session, for one that no file can rebuild."""

import functools
import io
import linecache
import marshal
import pickle
import sys
import types
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import cloudpickle

from simstudy.user_code.origin import is_users_file, is_users_module
from simstudy.user_code.python.values import Closure

_CACHED = type(functools.cache(print))


@dataclass(frozen=True)
class Pickled:
    """``lines`` are those of its files, so that a traceback shows them on any machine."""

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
    """Unless ``with_modules``, whatever can be imported from the user's files is only named."""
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
    """A word in a string may be a variable's name by chance."""
    try:
        _Pickler(io.BytesIO(), with_modules=False).dump(value)
    except Exception:
        return False
    return True


class _Pickler(cloudpickle.Pickler):
    """Adds functools' wrappers, and keeps each piece of code's file name for tracebacks."""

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
