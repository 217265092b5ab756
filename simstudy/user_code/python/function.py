"""A Python function, in a form that reaches workers without their sharing a disk."""

import contextlib
import importlib
import random
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import RunError
from simstudy.user_code.bundle import Bundle, read_file
from simstudy.user_code.function import UserFunction
from simstudy.user_code.origin import describe_exception
from simstudy.user_code.python.by_value import Pickled
from simstudy.user_code.python.importing import Modules
from simstudy.user_code.python.libraries import adapted
from simstudy.user_code.python.survey import library_versions
from simstudy.user_code.python.values import plain_values
from simstudy.user_code.python.watching import reporting_other_files

_MOST_KEPT = 256
_loaded: dict[str, tuple[Modules, Callable[..., Any]]] = {}


@dataclass(frozen=True, eq=False, kw_only=True)
class PythonFunction(UserFunction):
    """It is imported from ``bundle`` if it has an ``address``, and otherwise unpickled.

    Attributes
    ----------
    key
        Tells one loading from another.
    address
        The module, and the function's name in it.
    modules, roots
        As `Modules` takes them, with the paths of the machine that loaded it.
    values
        By module: the `plain_values` that importing it gave.
    followed
        The files of which ``code`` would show an edit.
    """

    key: str
    bundle: Bundle
    address: tuple[str, str] | None
    modules: Mapping[str, str]
    roots: tuple[str, ...]
    values: Mapping[str, Mapping[str, str]]
    followed: frozenset[str]
    pickled: Pickled | None

    @contextlib.contextmanager
    def ready(self) -> Iterator[Callable[..., Any]]:
        """The function, to be called inside this block, where its modules can be imported."""
        if self.key not in _loaded:
            self.check_versions(library_versions(self.libraries))
            self.remember(*self._load())
        modules, function = _loaded[self.key]
        with modules, reporting_other_files(self.name, self._is_followed, self._folders):
            yield function

    def remember(self, modules: Modules, function: Callable[..., Any]) -> None:
        if len(_loaded) >= _MOST_KEPT:
            del _loaded[next(iter(_loaded))]
        _loaded[self.key] = modules, adapted(function)

    def _is_followed(self, file: Path) -> bool:
        return any(file == self.bundle.place(each) for each in self.followed)

    def _folders(self) -> list[Path]:
        return [self.bundle.place(each) for each in (*self.roots, self.bundle.working_folder)]

    def _load(self) -> tuple[Modules, Callable[..., Any]]:
        """An import that fails here, or gives other values, leaves the pickled function."""
        cause = ""
        if self.address:
            try:
                with self._modules() as modules:
                    function = import_function(*self.address)
                    if not (cause := self._other_value()):
                        return modules, function
            except (Exception, SystemExit) as error:
                cause = describe_exception(error)
        if self.pickled:
            try:
                with self._modules() as modules:
                    return modules, self.pickled.load(self.bundle.place)
            except Exception as error:
                cause = cause or describe_exception(error)
        raise RunError(f"a worker cannot load {self.name}: {cause}")

    def _modules(self) -> Modules:
        bundle = self.bundle
        origins = {bundle.place(file): file for file in bundle.files}

        def read(file: Path) -> bytes:
            return bundle.read(origins[file]) if file in origins else read_file(file)

        files = {name: bundle.place(file) for name, file in self.modules.items()}
        folder = bundle.place(bundle.working_folder)
        return Modules(
            files, map(bundle.place, self.roots), read, folder if folder.is_dir() else None
        )

    def _other_value(self) -> str:
        for module, expected in self.values.items():
            found = plain_values(vars(sys.modules[module]), expected)
            for name in (name for name in expected if found.get(name) != expected[name]):
                return f"{name} has another value each time that {module} is imported"
        return ""


def import_module(name: str) -> Any:
    """Whatever it draws from the global generators is the same on every worker."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    try:
        return importlib.import_module(name)
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])


def import_function(module: str, name: str) -> Callable[..., Any]:
    return reduce(getattr, name.split("."), import_module(module))
