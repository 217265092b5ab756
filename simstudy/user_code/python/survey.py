"""What a user's Python files define, mention and import, found without running them."""

import ast
import copy
import importlib.metadata
import importlib.util
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from simstudy.user_code.function import digest_of, file_digest, is_users_file, read_file
from simstudy.user_code.python.importing import Modules, users_source
from simstudy.user_code.reach import WORD, Statement

Resolve = Callable[[str, int], tuple[list[Path], str | None]]
"""A function from an import's name and dots to the user's files it loads, or its library."""

_FUNCTIONS = (ast.FunctionDef, ast.AsyncFunctionDef)
_SCOPES = (*_FUNCTIONS, ast.ClassDef, ast.Lambda, ast.comprehension)
_BY_NAME = {"getattr": 1, "import_module": 0, "__import__": 0, "attrgetter": 0, "methodcaller": 0}
"""The functions that look things up by name, each with the position of that argument."""
_OPEN_CALLS = {"globals", "vars", "eval", "exec", "dir"}
_OPEN_ATTRIBUTES = {"__dict__", "__globals__", "__getattribute__", "getmembers", "f_globals"}
_CACHES = {"cache", "lru_cache"}
_GENERATOR_MAKERS = {"default_rng", "RandomState", "Generator", "Random"}


def statements_of(source: bytes, resolve: Resolve) -> list[Statement]:
    try:
        body = ast.parse(source).body
    except (SyntaxError, ValueError, RecursionError):  # It is an error only if it is imported.
        return [Statement(repr(source))]
    return [each for node in body for each in _top_level(node, resolve)]


def _top_level(node: ast.stmt, resolve: Resolve) -> Iterator[Statement]:
    match node:
        case ast.Expr(ast.Constant()):
            pass
        case ast.If(ast.Compare(ast.Name("__name__"), [ast.Eq()], [ast.Constant("__main__")])):
            yield from (each for part in node.orelse for each in _top_level(part, resolve))
        case ast.Import() | ast.ImportFrom():
            for alias in node.names:  # Singly, so that importing one name more changes nothing.
                single = copy.copy(node)
                single.names = [alias]
                name = alias.asname or alias.name.partition(".")[0]
                defines = frozenset([] if name == "*" else [name])
                yield replace(statement_of(single, resolve), defines=defines, is_import=True)
        case _:
            yield statement_of(node, resolve)


def statement_of(node: ast.AST, resolve: Resolve) -> Statement:
    """What a top-level statement defines, mentions and loads."""
    nodes = list(_walk(node))
    texts = tuple(text for each in nodes if (text := _text(each)))
    words = _words(nodes) - _locals(node) | _words(_evaluated_at_once(node))
    words |= words_in_code(texts)
    imports = [each for part in nodes for each in _imports(part)]
    looks_up = False
    for call in (each for each in nodes if isinstance(each, ast.Call)):
        function = _called(call)
        looks_up |= isinstance(call.func, ast.Name) and function in _OPEN_CALLS
        if len(call.args) > (at := _BY_NAME.get(function, len(call.args))):
            name = _text(call.args[at]) or "*"
            looks_up |= "*" in name
            words |= set(WORD.findall(name))
            if "import" in function:
                imports.append((name.lstrip("."), len(name) - len(name.lstrip("."))))
    opened = [call for call in nodes if isinstance(call, ast.Call) and _called(call) == "open"]
    if opened and all(map(_only_writes, opened)):
        words = words - {"open"} | {"write"}
    resolved = [resolve(*each) for each in imports]
    return Statement(
        canonical(node),
        defines=_defines(node),
        words=frozenset(words),
        runs=frozenset(_words(_evaluated_at_once(node))),
        texts=texts,
        files=tuple(file for files, _ in resolved for file in files),
        libraries=frozenset(library for _, library in resolved if library),
        looks_up=looks_up or bool(words & _OPEN_ATTRIBUTES),
        has_functions=any(isinstance(each, (*_FUNCTIONS, ast.Lambda)) for each in nodes),
        keeps_generator=_keeps_generator(node, nodes, words),
    )


def words_in_code(texts: Iterable[str]) -> set[str]:
    """The words in those strings that a library may evaluate, such as a formula or a query."""
    return {word for text in texts if set("~(@") & set(text) for word in WORD.findall(text)}


def canonical(value: Any) -> str:
    """A tree as text that is the same in every version of Python, which `ast.dump` is not."""
    if isinstance(value, ast.Constant):
        return ascii(value.value)
    if isinstance(value, ast.AST):
        fields = (
            f"{name}={canonical(field)}"
            for name, field in sorted(_fields(value).items())
            if field not in (None, []) and name != "ctx"
        )
        return f"{type(value).__name__}({','.join(fields)})"
    return f"[{','.join(map(canonical, value))}]" if isinstance(value, list) else ascii(value)


def _fields(node: ast.AST) -> dict[str, Any]:
    """A node's fields, without docstrings or the empty parts that an f-string may have."""
    fields = dict(ast.iter_fields(node))
    if isinstance(node, (*_FUNCTIONS, ast.ClassDef)) and ast.get_docstring(node) is not None:
        fields["body"] = node.body[1:]
    if isinstance(node, ast.JoinedStr):
        fields["values"] = [each for each in node.values if getattr(each, "value", 0) != ""]
    return fields


def _walk(node: ast.AST) -> Iterator[ast.AST]:
    pending = [node]
    while pending:
        yield (node := pending.pop())
        for field in _fields(node).values():
            parts = field if isinstance(field, list) else [field]
            pending += [
                part
                for part in parts
                if isinstance(part, ast.AST)
                and not (isinstance(node, ast.JoinedStr) and isinstance(part, ast.Constant))
            ]


def _words(nodes: list[ast.AST]) -> set[str]:
    words = {node.id for node in nodes if isinstance(node, ast.Name)}
    words |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    return words | {node.name for node in nodes if isinstance(node, ast.alias)}


def _locals(function: ast.AST) -> set[str]:
    """A function's own variables, unless the same word also means something else in it."""
    if not isinstance(function, _FUNCTIONS):
        return set()
    names = {node.arg for node in ast.walk(function.args) if isinstance(node, ast.arg)}
    pending: list[ast.AST] = list(function.body)
    while pending:
        if not isinstance(node := pending.pop(), _SCOPES):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                names.add(node.id)
            pending += ast.iter_child_nodes(node)
    nodes = list(ast.walk(function))
    names -= {name for node in nodes if isinstance(node, ast.Global) for name in node.names}
    return names - _words([node for node in nodes if not isinstance(node, ast.Name)])


def _evaluated_at_once(node: ast.AST) -> list[ast.AST]:
    """The parts of a definition that could have effects as its file is loaded."""
    parts: list[Any] = list(getattr(node, "decorator_list", ()))
    if isinstance(node, _FUNCTIONS):
        parts += [*node.args.defaults, *filter(None, node.args.kw_defaults)]
    elif isinstance(node, ast.ClassDef):
        parts += [*node.bases, *node.keywords]
    else:
        parts += [each.func for each in ast.walk(node) if isinstance(each, ast.Call)]
    return [each for part in parts for each in ast.walk(part)]


def _defines(node: ast.AST) -> frozenset[str]:
    match node:
        case ast.FunctionDef() | ast.AsyncFunctionDef() | ast.ClassDef():
            names = [node.name]
        case ast.Assign([ast.Name(name)]) | ast.AnnAssign(ast.Name(name)):
            names = [name]
        case _:
            names = []
    # A module's __getattr__ is used unmentioned, and what is called _ is there for its effect.
    return frozenset(name for name in names if name not in ("_", "__getattr__", "__all__"))


def _imports(node: ast.AST) -> list[tuple[str, int]]:
    if isinstance(node, ast.Import):
        return [(alias.name, 0) for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        prefix = f"{node.module}." if node.module else ""
        return [(f"{prefix}{alias.name}".rstrip("*."), node.level) for alias in node.names]
    return []


def _text(node: ast.AST) -> str | None:
    """A string, with a star for each part that is not known yet."""
    match node:
        case ast.Constant(str(text)):
            return text
        case ast.JoinedStr(parts):
            return "".join(_text(part) or "*" for part in parts if getattr(part, "value", 0) != "")
        case ast.BinOp(left, ast.Add(), right) if isinstance(left, ast.Constant) and _text(left):
            return f"{_text(left)}{_text(right) or '*'}"
    return None


def _called(call: ast.Call) -> str:
    return getattr(call.func, "id", None) or getattr(call.func, "attr", "")


def _only_writes(call: ast.Call) -> bool:
    arguments = [*call.args, *(keyword.value for keyword in call.keywords)]
    return any((_text(each) or "").rstrip("bt") in ("w", "a", "x") for each in arguments)


def _keeps_generator(node: ast.AST, nodes: list[ast.AST], words: set[str]) -> bool:
    if isinstance(node, ast.Assign | ast.AnnAssign):
        return isinstance(node.value, ast.Call) and _called(node.value) in _GENERATOR_MAKERS
    kept = [each.value for each in nodes if isinstance(each, ast.Return) and words & _CACHES]
    shared = {name for each in nodes if isinstance(each, ast.Global) for name in each.names}
    kept += [
        each.value for each in nodes if isinstance(each, ast.Assign) and _defines(each) & shared
    ]
    return any(isinstance(each, ast.Call) and _called(each) in _GENERATOR_MAKERS for each in kept)


class Survey:
    """A reader of source files. Each is read once, so one text is run, digested and sent."""

    def __init__(self, roots: Iterable[Path]) -> None:
        self.sources: dict[Path, bytes] = {}
        self.modules = Modules({}, dict.fromkeys(roots), self.source)
        self._statements: dict[Path, list[Statement]] = {}

    def source(self, file: Path) -> bytes:
        if file not in self.sources:
            self.sources[file] = read_file(file)
        return self.sources[file]

    def statements(self, file: Path) -> list[Statement]:
        """A file's top-level statements. Call it inside ``with self.modules``."""
        if file not in self._statements:
            self._statements[file] = statements_of(self.source(file), partial(self.resolve, file))
        return self._statements[file]

    def resolve(self, importer: Path, name: str, level: int) -> tuple[list[Path], str | None]:
        """The user's files that an import loads, or else its library. A star matches any name."""
        if level:
            own = next((key for key, file in self.modules.files.items() if file == importer), "")
            parts = [*own.split("."), *(["__init__"] if importer.stem == "__init__" else [])]
            name = ".".join([*parts[:-level], name]).strip(".")
        top, *rest = name.split(".")
        if "*" in top:
            found = self._inside(importer.parent, "", top)
        elif file := self._top_level(top):
            found = {top: file}
        else:
            return [], None if not top or top in (*sys.stdlib_module_names, "simstudy") else top
        layer = found
        for part in rest:
            folders = {key: _package_folder(file) for key, file in layer.items()}
            inner = (self._inside(f, f"{key}.", part) for key, f in folders.items() if f)
            layer = {key: file for each in inner for key, file in each.items()}
            found = found | layer
        for key, file in found.items():
            self.modules.files.setdefault(key, file)
        return [file for file in found.values() if file.suffix == ".py"], None

    def _top_level(self, name: str) -> Path | None:
        if name in self.modules.files or not name:
            return self.modules.files.get(name)
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            return None
        return None if spec is None or name == "__main__" else users_source(spec)

    def _inside(self, folder: Path, prefix: str, pattern: str) -> dict[str, Path]:
        pattern = "*".join(filter(None, f" {pattern} ".split("*"))).strip()
        if not pattern.replace("*", "_").isidentifier():
            return {}
        bare = (
            {} if "*" in pattern or not (folder / pattern).is_dir() else {pattern: folder / pattern}
        )
        plain = {file.stem: file for file in folder.glob(f"{pattern}.py")}
        packages = {file.parent.name: file for file in folder.glob(f"{pattern}/__init__.py")}
        return {
            f"{prefix}{name}": file
            for name, file in (bare | plain | packages).items()
            if name.isidentifier()
            and (prefix or name not in sys.modules.keys() - self.modules.files)
        }


def _package_folder(file: Path) -> Path | None:
    return file.parent if file.name == "__init__.py" else None if file.suffix == ".py" else file


def library_versions(names: Iterable[str]) -> dict[str, str]:
    """The version of each of these libraries that is installed, by its import name."""
    return {name: version for name in sorted(names) if (version := _version(name))}


def _version(name: str) -> str | None:
    """A library's version, with a digest of its files if it is being edited in place."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    try:
        versions = [importlib.metadata.version(name)]
    except importlib.metadata.PackageNotFoundError:
        owners = _owners().get(name, ())
        versions = sorted({importlib.metadata.version(owner) for owner in owners if owner})
    if spec.has_location and spec.origin and (not versions or is_users_file(spec.origin)):
        file = Path(spec.origin)
        files = sorted(file.parent.rglob("*")) if file.stem == "__init__" else [file]
        code = (each for each in files if each.suffix in (".py", ".so", ".pyd"))
        versions.append(f"with files {digest_of(' '.join(map(file_digest, code)))[:8]}")
    return " ".join(versions) or None


_owners = cache(importlib.metadata.packages_distributions)
