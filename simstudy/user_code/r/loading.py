"""From ``file.R:name`` or ``package::name`` to an `RFunction`."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.user_code.bundle import file_digest, pack, read_file
from simstudy.user_code.data_files import data_files
from simstudy.user_code.function import NAME, REQUIRED, digest_of
from simstudy.user_code.r.function import RFunction, missing_package, package_versions, part_name
from simstudy.user_code.r.function import workspace as workspace_of
from simstudy.user_code.r.session import Session, keeping_r, session
from simstudy.user_code.reach import Statement, file_parts, given, library_parts, reach

_WORD = re.compile(r"[^\W\d][\w.]*|\.[\w.]+")
_IN_A_FORMULA = re.compile(r"([A-Za-z][\w.]*):::?\w+\(")
_NOT_THE_DATA = ("condition", "fixed_objects", "formula", "...")


@keeping_r()
def from_file(
    reference: str, file: Path, name: str, folder: Path, texts: Sequence[str]
) -> RFunction:
    running = session(folder)
    try:
        about = _describe(
            running, name, workspace_of(f"{file} {file_digest(file)}", folder, file, None)
        )
    except InputError as error:
        raise InputError(f"cannot load {file.name}: {error}") from None
    _check_found(about, file.name, name)
    arguments = about["arguments"]
    required = [] if about["optional"] else about["required"]
    others = [each for each in arguments if each not in _NOT_THE_DATA]
    data = next((each for each in ("data", "dat") if each in arguments), next(iter(others), None))
    defaults = {
        each: REQUIRED if each in required else 0.0 if each in about["numbers"] else None
        for each in arguments
        if each != "..."
    }
    defaults |= dict.fromkeys(defaults.keys() & {"condition", "fixed_objects"})
    return _function(
        running,
        reference,
        name,
        folder,
        texts,
        file=file,
        package=None,
        traits={
            "defaults": defaults,
            "takes_any": "..." in arguments,
            "data_argument": data,
        },
    )


@keeping_r()
def from_package(
    reference: str, package: str, name: str, folder: Path, texts: Sequence[str]
) -> RFunction:
    running = session(folder)
    about = _describe(running, name, workspace_of("", folder, None, package))
    _check_found(about, f"the R package {package}", name)
    names = [{"method": "method_"}.get(each, each) for each in about["arguments"] if each != "..."]
    defaults = {each: 0.0 if each in about["numbers"] else None for each in (*names, "formula")}
    return _function(
        running,
        reference,
        name,
        folder,
        texts,
        file=None,
        package=package,
        traits={
            "defaults": defaults,
            "takes_any": "..." in about["arguments"],
            "data_argument": "data",
        },
    )


def _describe(running: Session, name: str, workspace: Mapping[str, str]) -> dict[str, list[str]]:
    return running.ask({"command": "describe", "name": name, "workspace": workspace})


def _check_found(about: Mapping[str, list[str]], home: str, name: str) -> None:
    if "choices" in about:
        raise InputError(f"{home} has no function '{name}'{suggest(name, about['choices'])}")


def _function(
    running: Session,
    reference: str,
    name: str,
    folder: Path,
    texts: Sequence[str],
    *,
    file: Path | None,
    package: str | None,
    traits: Mapping[str, Any],
) -> RFunction:
    optional: set[str] = set()
    computing_a_path: set[str] = set()

    @cache
    def read(source: Path) -> list[Statement]:
        try:
            found = running.ask({"command": "survey", "file": str(source)})
        except InputError:  # It is an error only if it is run.
            return [Statement(file_digest(source))]
        optional.update(each for fields in found for each in fields["optional"])
        computing_a_path.update(each["text"][0] for each in found if each["computes_a_path"][0])
        return [_statement(fields, source, folder) for fields in found]

    start = given(name, texts, _WORD)
    reached = reach([start], [file] if file else [], read)
    by_folder = {folder: [start]}
    for source, statements in reached.items():
        by_folder.setdefault(source.parent, []).extend(statements)
    data = data_files(by_folder, []) - reached.keys()
    if not data and any(one.text in computing_a_path for some in reached.values() for one in some):
        warnings.warn(
            f"{reference} reads a file that its code does not name, so edits to that file go "
            "unnoticed. Write the file's name in a string or an option",
            stacklevel=2,
        )
    packages = {each for some in reached.values() for one in some for each in one.libraries}
    packages |= {*_IN_A_FORMULA.findall(" ".join(texts)), *filter(None, [package])}
    versions = package_versions(running, sorted(packages))
    installed = tuple(each for each in sorted(packages) if part_name(each) in versions)
    for absent in sorted(packages - optional - set(installed)):
        raise InputError(missing_package(absent))
    profile = [each for each in [folder / ".Rprofile"] if each.is_file()]
    parts = file_parts(reached, [*data, *profile], file) | library_parts(versions)
    bundle = pack({source: read_file(source) for source in reached}, data, folder)
    return RFunction(
        **traits,
        name=reference,
        code={NAME: name if file else f"{package}::{name}", **parts},
        libraries=installed,
        words=frozenset(word for some in reached.values() for one in some for word in one.words),
        is_library=package is not None,
        name_in_r=name,
        file=file.as_posix() if file else None,
        package=package,
        bundle=bundle,
        key=digest_of(f"{bundle.key} {file} {package}"),
    )


def _statement(fields: Mapping[str, Any], file: Path, folder: Path) -> Statement:
    texts = tuple(filter(None, fields["texts"]))
    defines = set(fields["defines"])
    # A method such as coef.myfit is used by whatever makes an object of its class.
    defines |= {name[at + 1 :] for name in defines for at, c in enumerate(name) if c == "."}
    statement = Statement(
        fields["text"][0],
        defines=frozenset(defines),
        words=frozenset([*fields["words"], *texts, *_WORD.findall(" ".join(texts))])
        - frozenset(fields["defines"]),
        runs=frozenset(fields["runs"]),
        texts=texts,
        libraries=frozenset([*fields["packages"], *fields["optional"]]),
        looks_up=bool(fields["looks_up"][0]),
    )
    if not any("source" in word.lower() for word in statement.words):
        return statement
    named = data_files({file.parent: [statement]}, [folder])
    return replace(statement, files=tuple(each for each in named if each.suffix in (".R", ".r")))
