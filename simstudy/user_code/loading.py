"""From ``file.py:name``, ``package.module:name`` or a function object to a `UserFunction`."""

import importlib
import inspect
import io
import linecache
import marshal
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import cloudpickle

from simstudy.errors import InputError, suggest
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.function import UserFunction
from simstudy.user_code.origin import describe_exception, is_users_module


def find_function(reference: str | Callable[..., Any], folder: Path) -> UserFunction:
    """A file is relative to ``folder``. This runs the module's code."""
    if callable(reference):
        return _package(reference, getattr(reference, "__name__", type(reference).__name__))
    if reference.startswith("<"):
        raise InputError(f"{reference} was given as a Python object, which a store does not keep")
    home, _, name = (part.strip() for part in reference.replace("\\", "/").rpartition(":"))
    if not home or not name.isidentifier():
        raise InputError(f"name a function as file.py:name or package.module:name, not {reference}")
    is_file = home.endswith(".py")
    if is_file and not (folder / home).is_file():
        raise InputError(f"there is no file {folder / home}")
    with _importing_from((folder / home).parent if is_file else folder):
        try:
            module = _run_file(folder / home) if is_file else importlib.import_module(home)
        except (Exception, SystemExit) as error:
            raise InputError(f"cannot load {home}: {describe_exception(error)}") from None
        if not callable(function := getattr(module, name, None)):
            choices = (key for key, value in vars(module).items() if inspect.isfunction(value))
            raise InputError(f"{home} has no function '{name}'{suggest(name, choices)}")
        return _package(function, reference)


@contextmanager
def _importing_from(folder: Path) -> Iterator[None]:
    """Modules in the folder can be imported, and are read afresh the next time."""
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    importlib.invalidate_caches()
    # Cached bytecode would hide an edit made within the same second.
    writes_no_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes_no_bytecode
        sys.path.remove(str(folder))
        for name in set(sys.modules) - before:
            if is_users_module(sys.modules[name]):
                del sys.modules[name]


def _run_file(path: Path) -> types.ModuleType:
    name = f"simstudy_user_{path.stem}"
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module


def _package(function: Callable[..., Any], name: str) -> UserFunction:
    try:
        inspect.signature(function)
    except ValueError:
        raise InputError(f"{name} has no signature; wrap it in a function of your own") from None
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as undo:
        for key, module in list(sys.modules.items()):
            if is_users_module(module) and module.__name__ == key and key not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            pickler = _Pickler(pickled := io.BytesIO())
            pickler.dump(function)
        except Exception as error:
            raise InputError(f"{name} cannot be sent to a worker: {error}") from None
    sources = {file: linecache.getlines(file) for file in pickler.files}
    return UserFunction(name, fingerprint(function), pickled.getvalue(), sources)


class _Pickler(cloudpickle.Pickler):
    """Keeps the file name of each piece of code, which cloudpickle drops, for tracebacks."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, types.CodeType):
            return super().reducer_override(value)
        self.files.add(value.co_filename)
        return marshal.loads, (marshal.dumps(value),)
