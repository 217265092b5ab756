"""A function in R, and calling it for many replicates at once."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simstudy.errors import InputError, RunError
from simstudy.numerics.arrays import Words
from simstudy.user_code.bundle import Bundle
from simstudy.user_code.function import Reply, UserFunction, digest_of
from simstudy.user_code.r.codec import Encoded, encode, integers, list_of_lists
from simstudy.user_code.r.session import Session, keeping_r, session
from simstudy.user_code.reach import WORD

_MERSENNE_TWISTER = (10403, 624)
"""How .Random.seed begins for R's default generators, with all of its state yet to be used."""
_STATE_WORDS = 312


@dataclass(frozen=True, eq=False, kw_only=True)
class RFunction(UserFunction):
    """``name_in_r`` is defined by ``file``, which is in ``bundle``, or else by ``package``."""

    name_in_r: str
    file: str | None
    package: str | None
    bundle: Bundle
    key: str

    def condition(self, names: Iterable[str], texts: Iterable[str] = ()) -> list[str]:
        """SimDesign's functions take them all; a package's formula and options may name some."""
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
        """A replicate that ends R, or takes too long, fails alone; R is started again.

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
            if ending and pending:  # A process that is killed may be a victim.
                is_second_try = ending.was_killed and not is_second_try
                if not is_second_try:
                    found.append(Reply(None, ending.reason))
                    del pending[0]
        return found

    def _prepared(self) -> Session:
        """Loading is not part of any replicate's time, nor is its failure that of a replicate."""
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


def package_versions(running: Session, packages: Iterable[str]) -> dict[str, str]:
    """Of R and of those that are installed; R's own packages have R's."""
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
    """A whole state from each seed, by SplitMix64: set.seed's 32 bits repeat in a long run."""
    steps = np.arange(1, _STATE_WORDS + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    words = np.asarray(seeds, dtype=np.uint64)[:, None] + steps
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    kinds = np.tile(np.array(_MERSENNE_TWISTER, np.int32), (len(words), 1))
    return np.hstack([kinds, words.astype("<u8").view("<i4")])
