"""A Python function in a form that reaches workers, loaded from a file, a module or an object."""

import ast
import contextlib
import importlib
import random
import sys
import types
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError, RunError, suggest
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.function import (
    BATCHED,
    NAME,
    OWN_FILE,
    REQUIRED,
    VALUE_OF,
    Bundle,
    UserFunction,
    describe_exception,
    digest_of,
    is_users_module,
    pack,
    read_file,
)
from simstudy.user_code.python.importing import (
    Modules,
    files_read,
    is_near,
    reporting_other_files,
    users_modules,
)
from simstudy.user_code.python.libraries import adapted, is_learner, parameters_of
from simstudy.user_code.python.survey import Survey, library_versions
from simstudy.user_code.python.values import Closure, Pickled, pickled, plain_values
from simstudy.user_code.reach import (
    WORD,
    Reached,
    Statement,
    data_files,
    file_parts,
    given,
    library_parts,
    reach,
)

_MOST_KEPT = 256
_loaded: dict[str, tuple[Modules, Callable[..., Any]]] = {}


@dataclass(frozen=True, eq=False, kw_only=True)
class PythonFunction(UserFunction):
    """A Python function: imported from ``bundle`` if it has an ``address``, or else unpickled.

    Attributes
    ----------
    key
        An identifier of this loading of the function.
    address
        The module, and the function's name in it.
    modules, roots
        The arguments of `Modules`, with the paths of the machine that loaded it.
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
        """Import the function. If that fails or gives other values, unpickle it instead."""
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
    """Import a module with the global generators seeded, so that all workers draw alike."""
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


_ALWAYS_USED = ("numpy", "pandas")
"""Libraries that a function can use through its data set, without importing them.

A worker may have other versions of them; the run then warns, as for its own libraries.
"""


def from_file(
    reference: str, file: Path, name: str, folder: Path, texts: Sequence[str]
) -> PythonFunction:
    survey = Survey([file.parent, folder])
    if b"\0" in survey.source(file):
        raise InputError(
            f"cannot load {file.name}: Python cannot read its encoding; save it as UTF-8"
        )
    module, root = _module_name(file, survey.source(file))
    survey.modules.roots += [] if root in (file.parent, folder) else [str(root)]
    survey.modules.files[module] = file
    return _imported(reference, survey, module, name, folder, texts)


def from_module(
    reference: str, module: str, name: str, folder: Path, texts: Sequence[str]
) -> PythonFunction:
    return _imported(reference, Survey([folder]), module, name, folder, texts)


def from_object(function: Callable[..., Any], folder: Path, texts: Sequence[str]) -> PythonFunction:
    """A function object, sent by value: the session may have changed it or have no file."""
    name = getattr(function, "__name__", type(function).__name__)
    survey, start, session = Survey([]), given("", texts), users_modules()
    survey.modules.files.update(session)
    closure = Closure(function, start.words, survey)
    try:
        sent, homes = pickled(function, closure, with_modules=True), []
    except Exception:
        sent = _pickled_by_name(function, closure, name)
        homes = [file for file in session.values() if file in closure.statements]
    held = Statement(texts=tuple(closure.texts), libraries=frozenset(closure.libraries))
    own = [start, held, *(each for some in closure.statements.values() for each in some)]
    reached = reach(own, homes, survey.statements)
    folders = [file.parent for file in closure.statements if file.is_file()]
    survey.modules.roots = [str(each) for each in dict.fromkeys([*folders, folder])]
    return PythonFunction(
        **_traits(function, name, closure, reached),
        **_dependencies(survey, reached, own, None, set(), {OWN_FILE: closure.digest}),
        address=None,
        values={},
        pickled=sent,
    )


def _pickled_by_name(function: Callable[..., Any], closure: Closure, name: str) -> Pickled:
    try:
        return pickled(function, closure, with_modules=False)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to a worker: {error}; put it in a file, and name it as "
            "file.py:function"
        ) from None


def _imported(
    reference: str, survey: Survey, module: str, name: str, folder: Path, texts: Sequence[str]
) -> PythonFunction:
    with _afresh() as session, survey.modules as modules:
        with files_read() as opened:
            function = _function_in(module, name, reference.rpartition(":")[0])
        start = given(name.partition(".")[0], texts)
        own_file = modules.files.get(module)
        files = [file for key, file in modules.files.items() if key in sys.modules]
        if own_file is None:
            start = Statement(libraries=frozenset([module.partition(".")[0]]))
        reached = reach([start], [f for f in files if f.suffix == ".py"], survey.statements)
        values = _values(reached, modules.files, session)
        closure = Closure(function, start.words, survey)
        traits = _traits(function, reference, closure, reached)
        parts = {NAME: name if own_file else f"{module}:{name}"}
        for variable in sorted({variable for each in values.values() for variable in each}):
            digests = sorted(each.get(variable, "") for each in values.values())
            parts[f"{VALUE_OF}{variable}"] = digest_of("".join(digests))
        opened = {file for file in opened if is_near(file, [folder, *map(Path, modules.roots)])}
        dependencies = _dependencies(survey, reached, [start], own_file, opened, parts)
        sent = None
        with contextlib.suppress(Exception):  # It is only for a worker whose import goes wrong.
            sent = pickled(function, closure, with_modules=True) if own_file else None
    found = PythonFunction(
        **traits, **dependencies, address=(module, name), values=values, pickled=sent
    )
    found.remember(modules, function)
    return found


@contextlib.contextmanager
def _afresh() -> Iterator[Mapping[str, types.ModuleType]]:
    """Hide and yield the session's own modules, whose files may have been edited since."""
    hidden = {name: sys.modules.pop(name) for name in users_modules()}
    importlib.invalidate_caches()
    try:
        yield hidden
    finally:
        sys.modules.update(hidden)


def _module_name(file: Path, source: bytes) -> tuple[str, Path]:
    """The name to import it by, and the folder where that name starts."""
    try:
        nodes = list(ast.walk(ast.parse(source)))
    except (SyntaxError, ValueError):
        nodes = []
    dots = max((node.level for node in nodes if isinstance(node, ast.ImportFrom)), default=0)
    folders = list(file.parents)
    depth = next(at for at, each in enumerate(folders) if not (each / "__init__.py").is_file())
    root = folders[min(max(depth, dots), len(folders) - 1)]
    parts = [*file.relative_to(root).with_suffix("").parts]
    if dots:
        return ".".join(parts).removesuffix(".__init__"), root
    is_taken = file.stem in sys.stdlib_module_names or _is_a_library(file.stem)
    return (f"simstudy_user_{file.stem}" if is_taken else file.stem).replace(".", "_"), root


def _is_a_library(name: str) -> bool:
    return name in sys.modules and name not in users_modules()


def _function_in(module: str, name: str, home: str) -> Callable[..., Any]:
    try:
        found = import_module(module)
    except (Exception, SystemExit) as error:
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == home
        hint = f"; a function of an R package is written {home}::{name}" if is_absent else ""
        raise InputError(f"cannot load {home}: {describe_exception(error)}{hint}") from None
    function = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), found)
    if not callable(function):
        public = {key: each for key, each in vars(found).items() if callable(each)}
        own = [key for key, each in public.items() if getattr(each, "__module__", "") == module]
        raise InputError(f"{home} has no function '{name}'{suggest(name, own or public)}")
    return function


def _values(
    reached: Reached, files: Mapping[str, Path], session: Mapping[str, types.ModuleType]
) -> dict[str, dict[str, str]]:
    """Digests of the modules' values, which may come from the environment or the clock."""
    words = {word for some in reached.values() for each in some for word in each.words}
    values = {}
    for module, file in files.items():
        if file in reached and module in sys.modules:
            names = sorted(words - {n for s in reached[file] if s.is_import for n in s.defines})
            values[module] = plain_values(vars(sys.modules[module]), names)
            if getattr(session.get(module), "__file__", None) == str(file):
                held = plain_values(vars(session[module]), values[module])
                for name in (name for name in held if held[name] != values[module][name]):
                    warnings.warn(
                        f"{module}.{name} has another value in this session than {file.name} "
                        "gives it, and the file's is used; pass the function itself to use "
                        "the session's",
                        stacklevel=2,
                    )
    return values


def _traits(
    function: Callable[..., Any], name: str, closure: Closure, reached: Reached
) -> dict[str, Any]:
    called = adapted(function)
    try:
        parameters = parameters_of(called)
    except ValueError:
        raise InputError(f"{name} has no signature; wrap it in a function of your own") from None
    defaults = {
        each.name: each.default if _is_kept(each.default) else None
        for each in parameters
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }
    statements = [
        each for some in (*reached.values(), *closure.statements.values()) for each in some
    ]
    in_functions = {word for each in statements if each.has_functions for word in each.words}
    keepers = (each for each in statements if each.keeps_generator)
    home = sys.modules.get(getattr(function, "__module__", None) or "__main__")
    is_installed = home is not None and home.__name__ != "__main__" and not is_users_module(home)
    is_library = is_installed and called is not function
    texts = [*closure.texts, *(text for each in statements for text in (*each.words, *each.texts))]
    return {
        "name": name,
        "words": frozenset(() if is_library else WORD.findall(" ".join(texts))),
        "is_library": is_library,
        "is_learner": is_learner(function),
        "key": uuid.uuid4().hex,
        "defaults": defaults,
        "takes_any": any(each.kind is each.VAR_KEYWORD for each in parameters),
        "data_argument": next(iter(defaults), None),
        "is_batched": getattr(
            function.func if isinstance(function, partial) else function, BATCHED, False
        ),
        "holds_a_generator": closure.holds_a_generator
        or any(k.defines & in_functions for k in keepers),
        "format_1_digest": fingerprint(function),
    }


def _is_kept(default: Any) -> bool:
    return default is REQUIRED or type(default) in (int, float)


def _dependencies(
    survey: Survey,
    reached: Reached,
    own: Iterable[Statement],
    own_file: Path | None,
    opened: set[Path],
    parts: Mapping[str, str],
) -> dict[str, Any]:
    """The code, files and libraries of a function. ``own`` are its statements in no file."""
    modules, here = survey.modules, Path.cwd()
    roots = [Path(root).absolute() for root in modules.roots]
    by_folder = {roots[0]: list(own)}
    for file, statements in reached.items():
        by_folder.setdefault(file.parent, []).extend(statements)
    data = (opened | data_files(by_folder, [*roots, here])) - reached.keys()
    named = {name for some in by_folder.values() for each in some for name in each.libraries}
    versions = library_versions([*named, *_ALWAYS_USED])
    sent = {
        name: file
        for name, file in modules.files.items()
        if any(
            each.is_relative_to(file.parent if file.stem == "__init__" else file)
            for each in reached
        )
    }
    sources = {file: survey.source(file) for file in sent.values() if file.suffix == ".py"}
    return {
        "code": {**parts, **file_parts(reached, data, own_file), **library_parts(versions)},
        "libraries": tuple(name for name in versions if name not in _ALWAYS_USED),
        "bundle": pack(sources, data, here),
        "modules": {name: file.as_posix() for name, file in sent.items()},
        "roots": tuple(root.as_posix() for root in roots),
        "followed": frozenset(file.as_posix() for file in data),
    }
