"""The settings of ``dask_config.yaml``, and the Dask client that they describe."""

import contextlib
import logging
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import dask.config
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.files.text import decode
from simstudy.scenario.documents import read_document
from simstudy.scenario.problems import Places

if TYPE_CHECKING:
    from distributed import Client

FILE_NAME = "dask_config.yaml"
_SECTIONS = ("simstudy", "jobqueue", "distributed")
_OTHER_SECTIONS = ("logging", "kubernetes", "gateway", "yarn", "cloudprovider", "labextension")
_FREE_FORM = ("default-task-durations", "environ", "pre-spawn-environ", "extensions")
"""Settings of Dask's whose keys are the user's to choose."""
_CORES_OF_A_JOB = ("SLURM_CPUS_ON_NODE", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")

Model = TypeVar("Model", bound=BaseModel)


def hyphenated(name: str) -> str:
    return name.replace("_", "-")


def _bytes(value: Any) -> int:
    from dask.utils import parse_bytes

    with contextlib.suppress(ValueError, TypeError, AttributeError, OverflowError):
        if (count := parse_bytes(value)) >= 1_000_000:
            return count
    raise ValueError("should be an amount of memory with its unit, such as 500MB or 16GB")


Count = Annotated[int, Field(ge=1)]
Bytes = Annotated[int, BeforeValidator(_bytes)]


class Settings(BaseModel):
    """The file's ``simstudy`` section."""

    model_config = ConfigDict(extra="forbid", alias_generator=hyphenated)

    workers: Count | None
    task_seconds: Annotated[float, Field(gt=0, le=3600)]
    task_replicates: Count | None
    solo_seconds: Annotated[float, Field(ge=0)]
    memory_growth: Bytes
    minimum_jobs: Annotated[int, Field(ge=0)]
    maximum_jobs: Count


class Configuration:
    """The settings of a run. A file in the current folder overrides one beside the scenario."""

    def __init__(self, scenario_folder: Path) -> None:
        packaged = bundled_path(FILE_NAME)
        self._defaults = {key: value for key, (value, _) in _entries(packaged).items()}
        self._chosen: dict[str, tuple[Any, str]] = {}
        for path in scenario_folder / FILE_NAME, Path.cwd() / FILE_NAME:
            if path.is_file() and not path.samefile(packaged):
                self._chosen |= _entries(path)
        known = [*_SECTIONS, *_OTHER_SECTIONS, *(s for d in dask.config.defaults for s in d)]
        self.refuse_unknown("", (key.partition(".")[0] for key in self._chosen), known)
        with self.in_force():
            self.settings = self.read("simstudy", Settings)
        if self.settings.minimum_jobs > self.settings.maximum_jobs:
            raise self.error("simstudy.minimum-jobs", "should be at most maximum-jobs")

    def entries(self) -> dict[str, Any]:
        """What simstudy changes in Dask's configuration."""
        unset = {key: value for key, value in self._defaults.items() if _is_unset(key)}
        return unset | {key: value for key, (value, _) in self._chosen.items()}

    def in_force(self) -> contextlib.AbstractContextManager[Any]:
        """A context with these settings. Import Dask's packages first, or lose their defaults."""
        return dask.config.set(self.entries())

    def read(self, section: str, model: type[Model]) -> Model:
        """A section of the configuration that is in force."""
        given = {hyphenated(key): value for key, value in dask.config.get(section).items()}
        if model.model_config.get("extra") == "forbid":
            self.refuse_unknown(f"{section}.", given, map(hyphenated, model.model_fields))
        try:
            return model.model_validate(given)
        except ValidationError as error:
            detail = error.errors()[0]
            cause = detail["msg"].removeprefix("Input ").removeprefix("Value error, ")
            raise self.error(f"{section}.{detail['loc'][0]}", cause) from None

    def error(self, key: str, cause: str) -> InputError:
        """An error that names the file and the line that set the key."""
        key = hyphenated(key)
        places = (
            place
            for own, (_, place) in self._chosen.items()
            if f"{hyphenated(own)}.".startswith(f"{key}.")
        )
        place = next(places, "Dask's configuration")
        return InputError(
            f"{place}: {key}{' ' if cause.startswith(('is', 'should')) else ': '}{cause}"
        )

    def refuse_unknown(self, prefix: str, keys: Iterable[str], known: Iterable[str]) -> None:
        names = list(dict.fromkeys(map(hyphenated, known)))
        for key in map(hyphenated, keys):
            if key not in names:
                raise self.error(prefix + key, f"is unknown{suggest(key, names)}")

    def check_dask_keys(self) -> None:
        """Refuse keys under ``distributed`` that it would ignore. It must have been imported."""
        defaults = dask.config.merge(*dask.config.defaults)
        for key in self._chosen:
            if not key.startswith("distributed.") or hyphenated(key) in dask.config.deprecations:
                continue
            known: Any = defaults
            prefix = ""
            for name in key.split("."):
                if not known or not isinstance(known, dict) or name in _FREE_FORM:
                    break
                self.refuse_unknown(prefix, [name], [*known, "logging"])
                known, prefix = (
                    known.get(dask.config.canonical_name(name, known)),
                    f"{prefix}{name}.",
                )


def available_cores() -> int:
    """The cores that this process may use, within any container's or batch job's limits."""
    from dask.system import CPU_COUNT

    # Not every batch system confines a job to the cores that it was given.
    granted = (os.environ.get(name, "") for name in _CORES_OF_A_JOB)
    return max(min([CPU_COUNT or 1, *(int(count) for count in granted if count.isdecimal())]), 1)


def _entries(path: Path) -> dict[str, tuple[Any, str]]:
    """Each value and its place, by its dotted key."""
    try:
        content, problems = read_document(decode(path.read_bytes(), str(path)), str(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    sections = {} if content is None else content
    if not isinstance(sections, dict) or not all(
        isinstance(s, dict | None) for s in sections.values()
    ):
        problems.add((), "it should hold sections, such as 'simstudy:' and 'jobqueue:'")
    problems.raise_if_any()
    filled = {name: section or {} for name, section in sections.items()}
    return dict(_flattened(filled, (), problems.places))


def _flattened(
    content: Mapping[str, Any], above: tuple[str, ...], places: Places
) -> Iterator[tuple[str, tuple[Any, str]]]:
    for key, value in content.items():
        path = (*above, str(key))
        if isinstance(value, dict):
            yield from _flattened(value, path, places)
        else:
            yield ".".join(path), (value, places.locate(path))


def _is_unset(key: str) -> bool:
    """Whether nobody has chosen a value, in Dask's own files, the environment or code."""
    absent = object()
    defaults = (dask.config.get(key, absent, config=dict(layer)) for layer in dask.config.defaults)
    return dask.config.get(key, absent) in (absent, *defaults)


LOOPBACK = "127.0.0.1:0"
NO_WEB_PAGES: dict[str, list[str]] = {
    f"distributed.{role}.http.routes": [] for role in ("scheduler", "worker")
}
"""Settings that turn off Dask's web pages, whose port asks for no credentials."""
_CONNECTION_SECONDS = 10


@contextlib.contextmanager
def embedded(workers: int, configuration: Configuration) -> Iterator["Client"]:
    """A client of an in-process scheduler, with no socket. Each thread drives a subprocess."""
    from distributed import Client, LocalCluster

    label_as_loopback()
    configuration.check_dask_keys()
    with (
        configuration.in_force(),
        dask.config.set(NO_WEB_PAGES | {"distributed.comm.require-encryption": False}),
        LocalCluster(
            n_workers=1,
            threads_per_worker=workers,
            processes=False,
            memory_limit=None,
            dashboard_address=None,
            worker_dashboard_address=LOOPBACK,
            scheduler_kwargs={"dashboard": False, "dashboard_address": LOOPBACK},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def label_as_loopback() -> None:
    """Label in-process addresses as loopback, or Dask asks for a route to a public host.

    It has no public way to be told the label.
    """
    from distributed.comm.inproc import global_manager

    global_manager._ip = getattr(global_manager, "_ip", None) or "127.0.0.1"


@contextlib.contextmanager
def connected(address: str, configuration: Configuration) -> Iterator["Client"]:
    """A client of a running scheduler, with the credentials that Dask's configuration names."""
    from distributed import Client

    configuration.check_dask_keys()
    with configuration.in_force():
        if str(address).startswith("tls://"):
            _check_credentials(address, configuration)
        try:
            client = Client(address, timeout=_CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _check_credentials(address: str, configuration: Configuration) -> None:
    for name in "ca-file", "client.cert", "client.key":
        file = dask.config.get(key := f"distributed.comm.tls.{name}", None)
        if file and "\n" not in file and not Path(file).is_file():
            raise configuration.error(key, f"there is no file {file}")
        if not file and name != "client.key":  # The certificate's file may hold the key too.
            raise InputError(f"{address} needs {key}, in {FILE_NAME} or Dask's configuration")
