"""Pairing a store's cells with a scenario's, joining their manifests, and what is left to run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from simstudy.engine.description import describe_study
from simstudy.errors import StoreError
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study
from simstudy.store import cube
from simstudy.store.location import Files
from simstudy.store.manifest import BY_ESTIMATOR, BY_TERM, CellRecord, Manifest, cell_key
from simstudy.store.reader import gaps

OTHER_VERSION = "its results are from another version of the method, which gives other numbers"
_MOST_CHANGES_LISTED = 8


class MismatchError(StoreError):
    """A study that does not fit the results that a store holds."""


class CellPair(NamedTuple):
    """A stored cell, at ``position``, and what the scenario now makes of it."""

    position: int
    was: CellRecord
    now: CellRecord
    job: Job


def paired(old: Manifest, study: Study) -> tuple[Manifest, list[CellPair]]:
    """The study's manifest, and each stored cell to which the study gives a meaning.

    That includes cells that it no longer lists, since a change there would otherwise leave two
    studies in one table.
    """
    positions, current = old.positions(), {cell_key(job.levels) for job in study.jobs}
    unlisted = (old.cells[at].levels for key, at in positions.items() if key not in current)
    jobs = study.jobs + study.jobs_at(unlisted)
    new = describe_study(replace(study, jobs=jobs))
    return new, [
        CellPair(at, old.cells[at], cell, job)
        for cell, job in zip(new.cells, jobs, strict=True)
        if (at := positions.get(cell_key(cell.levels))) is not None
    ]


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    def show(value: Any) -> str:
        return "absent" if value is None else f"{value!s:.200}"

    return [
        f"{key} was {show(old.get(key))}, now {show(new.get(key))}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def listed(changes: list[str]) -> str:
    return "".join(f"\n  {change}" for change in changes[:_MOST_CHANGES_LISTED])


def joined(old: Manifest, new: Manifest) -> Manifest:
    """The manifest ``new`` plus what only ``old`` has. Cells and arrays keep their places."""
    cells = {cell_key(cell.levels): cell.model_copy(deep=True) for cell in old.cells}
    for cell in new.cells:
        kept = cells.get(key := cell_key(cell.levels), cell)
        requested = {
            label: max(kept.requested.get(label, 0), cell.requested.get(label, 0))
            for label in kept.requested | cell.requested
        }
        both = {name: getattr(kept, name) | getattr(cell, name) for name in BY_ESTIMATOR + BY_TERM}
        cells[key] = cell.model_copy(update={**both, "requested": requested, "share": {}})
    arrays = {r.label: r.model_dump(include={"array", "room", "has_df"}) for r in old.estimators}
    estimators = [r.model_copy(update=arrays.get(r.label, {"array": ""})) for r in new.estimators]
    estimators += [r.model_copy() for r in old.estimators if r.label not in new.labels]
    update = {
        "factors": {name: _levels(old.factors[name], new.factors[name]) for name in new.factors},
        "meanings": {
            name: old.meanings.get(name, {}) | labels for name, labels in new.meanings.items()
        },
        "terms": list(dict.fromkeys(new.terms + old.terms)),
        "estimators": estimators,
        "cells": list(cells.values()),
        "versions": old.versions + [each for each in new.versions if each not in old.versions],
        "merged": old.merged,
    }
    return new.model_copy(update=update)


def under_scenario_of(old: Manifest, new: Manifest) -> Manifest:
    """The manifest of `joined`, with whatever only ``old`` has marked as former."""
    both = joined(old, new)
    current = {cell_key(cell.levels): cell for cell in new.cells if not cell.former}
    for cell in both.cells:
        now = current.get(cell_key(cell.levels))
        runs = {*now.settings, *now.requested} - {*now.former_estimators} if now else set()
        cell.former = now is None
        cell.former_estimators = [label for label in cell.requested if label not in runs]
    for record in both.estimators:
        record.former = record.label not in new.current_labels
    both.former_terms = [t for t in both.terms if t not in new.terms or t in new.former_terms]
    return both


def restored(after: Manifest, before: Manifest) -> Manifest | None:
    """``after`` under its earlier scenario; None if a run gave it rows that that scenario lacks."""

    def extent(manifest: Manifest) -> object:
        arrays = {(record.label, record.array) for record in manifest.estimators}
        return arrays, set(manifest.terms), manifest.level, len(manifest.cells)

    return under_scenario_of(after, before) if extent(after) == extent(before) else None


def _levels(old: list[Any], new: list[Any]) -> list[Any]:
    """A factor's levels in the scenario's order, with stored ones in their place or last."""
    levels = list(dict.fromkeys(new + old))
    if len(levels) == len(new):
        return new
    if not isinstance(old[0], str) and old == sorted(old) and new == sorted(new):
        return sorted(levels)
    return old if [level for level in old if level in new] == new else levels


def mark_former_rows(manifest: Manifest, study: Study, files: Files, *, was_part: bool) -> None:
    """Mark what the scenario no longer has, and withdraw requests that it no longer makes.

    Replicates that were run and then lost stay requested, and are owed by the next run.
    """
    scenario, usual = study.scenario, study.scenario.replicates
    jobs = {cell_key(job.levels): job for job in study.jobs}
    was_complete = cube.says_complete(files)
    for position, cell in enumerate(manifest.cells):
        job = jobs.get(cell_key(cell.levels))
        wanted = {
            fit.label: scenario.estimators[fit.label].replicates_of(usual)
            for fit in (job.fits if job else ())
        }
        owed, cell.owed = dict(cell.requested) if was_complete else cell.owed, {}
        for label, count in cell.requested.items():
            least = count if was_part and label in wanted else wanted.get(label, 0)
            if count <= least and (was_complete or label not in owed):
                continue
            record = manifest.estimator(label)
            lacking = (
                gaps(files, record, position, range(count)) if record.array else [range(count)]
            )
            if lacking and least and record.array and owed.get(label, 0) > lacking[0].start:
                cell.owed[label] = owed[label]
            reach = lacking[-1].start if lacking and lacking[-1].stop == count else count
            cell.requested[label] = min(count, max(reach, least, cell.owed.get(label, 0)))
        cell.requested = {label: count for label, count in cell.requested.items() if count}
        cell.former, cell.share = job is None, {}
        cell.former_estimators = [label for label in cell.requested if label not in wanted]
    with_results = {label for cell in manifest.cells for label in cell.requested}
    for record in manifest.estimators:
        record.former = record.label not in study.estimators
    manifest.estimators = [
        r for r in manifest.estimators if not r.former or r.label in with_results
    ]
    manifest.former_terms = [term for term in manifest.terms if term not in scenario.estimands]
    for cell in manifest.cells:  # Further replicates will lack such a term's truth.
        cell.truth_keys |= {term: "" for term in manifest.former_terms if term in cell.truth_keys}
