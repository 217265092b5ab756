"""A function in R: loading it from a file or a package, and calling it for many replicates."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError, RunError, suggest
from simstudy.numerics.arrays import Words
from simstudy.user_code.function import (
    NAME,
    REQUIRED,
    Bundle,
    Reply,
    UserFunction,
    digest_of,
    file_digest,
    pack,
    read_file,
)
from simstudy.user_code.r.codec import Encoded, encode, integers, list_of_lists
from simstudy.user_code.r.session import RSession, keeping_r, session
from simstudy.user_code.reach import (
    WORD,
    Statement,
    data_files,
    file_parts,
    given,
    library_parts,
    reach,
)

_MERSENNE_TWISTER = (10403, 624)
"""How .Random.seed begins for R's default generators, with all of its state yet to be used."""
_STATE_WORDS = 312


@dataclass(frozen=True, eq=False, kw_only=True)
class RFunction(UserFunction):
    """An R function ``name_in_r``, from ``file`` in ``bundle`` or else from ``package``."""

    name_in_r: str
    file: str | None
    package: str | None
    bundle: Bundle
    key: str

    def condition(self, names: Iterable[str], texts: Iterable[str] = ()) -> list[str]:
        """All the cell's values for SimDesign's functions; for a package's, those in ``texts``."""
        if self.package:
            return [name for name in names if name in WORD.findall(" ".join(texts))]
        return list(names) if "condition" in self.defaults else []

    @keeping_r()
    def call_each(
        self,
        command: str,
        seeds: Words,
        data_sets: Sequence[Encoded] | None,
        settings: Mapping[str, Any],
        timeout: float | None = None,
        new_data: Sequence[Sequence[Encoded]] = (),
    ) -> list[Reply]:
        """A reply for each replicate. One that ends R or times out fails alone, and R restarts.

        Each of ``new_data`` has a data set for each replicate, whose rows its fit is to predict.
        """
        data = data_sets or [encode(None)] * len(seeds)
        pending = list(zip(map(integers, _states(seeds)), data, *new_data, strict=True))
        found: list[Reply] = []
        is_second_try = False
        while pending:
            request = {**self._request(command), **settings, "replicates": list_of_lists(pending)}
            replies, ending = self._prepared().stream(request, timeout)
            if not replies or replies[0] is not None or isinstance(replies[-1], dict):
                cause = ending.reason if ending else replies[-1]["refusal"][0]
                raise RunError(f"R could not call {self.name}: {cause}")
            found += [_reply(*each) for each in replies[1:]]
            is_second_try &= len(replies) == 1
            pending = pending[len(replies) - 1 :]
            if ending and pending:  # A process killed from outside may not be at fault.
                is_second_try = ending.was_killed and not is_second_try
                if not is_second_try:
                    found.append(Reply(None, ending.reason))
                    del pending[0]
        return found

    def _prepared(self) -> RSession:
        """The R session with the function loaded, outside any replicate's time or failure."""
        try:
            running = session(self.bundle.place(self.bundle.working_folder))
            if self.name not in running.prepared:
                self.bundle.look_again()
                found = package_versions(running, self.libraries)
                for package in (name for name in self.libraries if part_name(name) not in found):
                    raise InputError(missing_package(package))
                self.check_versions(found)
                running.ask(self._request("prepare") | {"packages": list(self.libraries)})
                running.prepared.add(self.name)
        except InputError as error:
            raise RunError(f"a worker cannot load {self.name}: {error}") from None
        return running

    def _request(self, command: str) -> dict[str, Any]:
        place = self.bundle.place
        file = place(self.file) if self.file else None
        space = workspace(self.key, place(self.bundle.working_folder), file, self.package)
        names = {"name": self.name_in_r, "data_argument": self.data_argument or ""}
        return {"command": command, "workspace": space, **names}


def workspace(key: str, folder: Path, file: Path | None, package: str | None) -> dict[str, str]:
    source = {"file": str(file)} if file else {"package": str(package)}
    return {"key": key if file else str(package), "folder": str(folder), **source}


def package_versions(running: RSession, packages: Iterable[str]) -> dict[str, str]:
    """The versions of R and of those packages that are installed. Base packages have R's."""
    versions = {}
    for name, found in running.ask({"command": "versions", "packages": list(packages)}).items():
        if found:
            version, *code = found
            digest = f" with code {digest_of(' '.join(code))[:8]}" if code else ""
            versions[part_name(name)] = version + digest
    return {name: version or versions["R"] for name, version in versions.items()}


def part_name(package: str) -> str:
    return package if package == "R" else f"R's {package}"


def missing_package(package: str) -> str:
    how = f'install it in R with install.packages("{package}")'
    return f"the R package {package} is not installed; {how}"


def _reply(value: Any, notes: Mapping[str, list[str]] | None) -> Reply:
    if notes is None:
        return Reply(value)
    texts = {name: "".join(text) for name, text in notes.items()}
    if "malformed" in texts:
        return Reply(None, f"malformed result: {texts['malformed']}")
    if "error" in texts:
        place = f" ({texts['place']})" if texts.get("place") else ""
        return Reply(None, f"Error: {texts['error']}{place}", traceback=texts.get("traceback"))
    return Reply(value, warning=f"Warning: {texts['warning']}" if "warning" in texts else None)


def _states(seeds: Words) -> np.ndarray:
    """R's generator state for each seed, by SplitMix64: set.seed's 32 bits would repeat."""
    steps = np.arange(1, _STATE_WORDS + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = np.asarray(seeds, dtype=np.uint64)[:, None] + steps
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    kinds = np.tile(np.array(_MERSENNE_TWISTER, np.int32), (len(words), 1))
    return np.hstack([kinds, words.astype("<u8").view("<i4")])


_WORD = re.compile(r"[^\W\d][\w.]*|\.[\w.]+")
_IN_A_FORMULA = re.compile(r"([A-Za-z][\w.]*):::?\w+\(")
_NOT_THE_DATA = ("condition", "fixed_objects", "formula", "...")


@keeping_r()
def from_file(
    reference: str, file: Path, name: str, folder: Path, texts: Sequence[str]
) -> RFunction:
    """Load the function ``name`` from an R file."""
    running = session(folder)
    try:
        about = _describe(
            running, name, workspace(f"{file} {file_digest(file)}", folder, file, None)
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
    """Load the function ``name`` from an installed R package."""
    running = session(folder)
    about = _describe(running, name, workspace("", folder, None, package))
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


def _describe(running: RSession, name: str, workspace: Mapping[str, str]) -> dict[str, list[str]]:
    return running.ask({"command": "describe", "name": name, "workspace": workspace})


def _check_found(about: Mapping[str, list[str]], home: str, name: str) -> None:
    if "choices" in about:
        raise InputError(f"{home} has no function '{name}'{suggest(name, about['choices'])}")


def _function(
    running: RSession,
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
