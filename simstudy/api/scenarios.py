"""Loading a scenario, with everything checked that can be before any work starts."""

import os
from collections.abc import Mapping
from pathlib import Path

from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError
from simstudy.jobs.study import Study, prepare
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Problems
from simstudy.scenario.sources import ScenarioSource, from_file, from_mapping, from_text
from simstudy.store.reader import Store
from simstudy.worker.isolation import isolating_line_functions

_latest: list[Study] = []


def read(source: ScenarioSource, *, folder: Path | None = None) -> tuple[Scenario, Problems]:
    """The scenario and the problems of its text. ``folder`` is where a mapping's paths start."""
    if isinstance(source, Scenario):
        return source, Problems(source.recipe.places)
    if isinstance(source, Mapping):
        return from_mapping(source, Path(folder or Path.cwd()).absolute())
    if isinstance(source, str | os.PathLike):
        return from_file(source)
    raise InputError(f"a scenario is a path, a bundled name or a mapping, not {source!r:.60}")


def load_study(source: ScenarioSource, *, folder: Path | None = None) -> Study:
    """The checked study. One `InputError` reports all of the scenario's problems."""
    if not _latest or _latest[0].scenario is not source:  # Commands load first, and then run.
        with isolating_line_functions():
            _latest[:] = [prepare(*read(source, folder=folder))]
    return _latest[0]


def load(source: ScenarioSource, *, folder: Path | None = None) -> Scenario:
    return load_study(source, folder=folder).scenario


def stored_scenario(store: Store) -> Scenario | None:
    """The scenario of a store's latest run, if it has one. None of its code is run."""
    manifest = store.manifest
    if manifest.scenario is None:
        return None
    folder = Path(manifest.folder) if manifest.folder else bundled_path("scenarios")
    file = manifest.origin or "scenario"
    return from_text(
        manifest.scenario, file, name=manifest.name, origin=manifest.origin, folder=folder
    )[0]
