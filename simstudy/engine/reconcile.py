"""Fitting a study into a store: what may be added, what must be recomputed, what is refused."""

import shlex
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

from simstudy.engine.description import describe_study
from simstudy.engine.own_code import as_stored
from simstudy.errors import InputError, StoreError, suggest
from simstudy.estimators.registry import find_method
from simstudy.jobs.study import Study
from simstudy.language.conditions import describe
from simstudy.store.manifest import CellRecord, EstimatorRecord, Manifest
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter

_MOST_CHANGES_LISTED = 8

Pairs = list[tuple[CellRecord | None, CellRecord]]
"""Each cell of the scenario, after its record in the store if it has one."""


@dataclass(frozen=True)
class Consent:
    """What the user allows where the scenario no longer fits the store."""

    recompute: Collection[str] = ()
    keep_results: Collection[str] = ()
    overwrite: bool = False


NO_CONSENT = Consent()


def reconcile(
    writer: StoreWriter, study: Study, consent: Consent, say: Callable[[str], None]
) -> Manifest:
    """The manifest that the store should have for this study."""
    if writer.existing:
        try:
            store = Store(writer.files.location)
            return merge(store, as_stored(study, store, consent.keep_results), consent.recompute)
        except StoreError:
            if not consent.overwrite:
                raise
    return describe_study(study)


def merge(store: Store, study: Study, recompute: Collection[str]) -> Manifest:
    """The store's manifest with the study's cells and estimators. Nothing is dropped.

    The study is also worked out at the stored cells that it no longer lists, since a change
    there would otherwise leave two studies in one table.
    """
    old = store.manifest
    known = {cell_key(cell.levels): cell for cell in old.cells}
    current = {cell_key(job.levels) for job in study.jobs}
    unlisted = study.jobs_at(cell.levels for key, cell in known.items() if key not in current)
    new = describe_study(replace(study, jobs=study.jobs + unlisted))
    for record in new.estimators:
        stored = old.estimator(record.label).terms if record.label in old.labels else []
        if set(record.terms) <= set(stored) and record.label not in recompute:
            record.terms = stored
    pairs = [(known.get(cell_key(cell.levels)), cell) for cell in new.cells]
    if changes := _process_changes(old, new, pairs):
        listed = "".join(f"\n  {change}" for change in changes[:_MOST_CHANGES_LISTED])
        raise StoreError(
            f"{store.location} holds other data than this scenario makes, and is left as it is:"
            f"{listed}\nChoose another store with --out, or delete this one."
        )
    fresh = _estimators_to_recompute(store, new, pairs, recompute)
    estimators = {record.label: record for record in old.estimators}
    for record in new.estimators:
        if record.label in estimators and record.label not in fresh:
            record.array = estimators[record.label].array
    cells = [cell.model_copy(deep=True) for cell in old.cells]
    positions = {key: position for position, key in enumerate(known)}
    for cell in cells:
        for label in fresh:
            if label not in recompute:  # What a user replaces stays pending until it is redone.
                cell.requested.pop(label, None)
            cell.settings.pop(label, None)
    for before, cell in pairs:
        if before is None:
            cells.append(cell)
        else:
            kept = cells[at := positions[cell_key(cell.levels)]]
            cell.requested, cell.settings = kept.requested, kept.settings | cell.settings
            cell.truths = kept.truths | cell.truths
            cells[at] = cell
    return new.model_copy(
        update={
            "factors": {
                name: _levels(old.factors[name], new.factors[name]) for name in old.factors
            },
            "terms": list(dict.fromkeys(old.terms + new.terms)),
            "estimators": list((estimators | {r.label: r for r in new.estimators}).values()),
            "cells": cells,
            "versions": old.versions + [v for v in new.versions if v not in old.versions],
        }
    )


def cell_key(levels: Mapping[str, Any]) -> frozenset[tuple[str, Any]]:
    return frozenset(levels.items())


def has_a_success(store: Store, label: str) -> bool:
    if label not in store.manifest.labels:
        return False
    cells = range(len(store.manifest.cells))
    return any(b.ok.any() for cell in cells for b in store.blocks(cell, label, only=()))


def _process_changes(old: Manifest, new: Manifest, pairs: Pairs) -> list[str]:
    if old.scenario is None:
        return ["its replicates were made by other software"]
    changes = _differences(old.process, new.process)
    if old.stream != new.stream:
        changes.append("this simstudy's random numbers differ from those that filled it")
    if set(old.factors) != set(new.factors):
        changes.append(f"the factors were {', '.join(old.factors)}, now {', '.join(new.factors)}")
    for name in old.factors.keys() & new.factors.keys():
        if isinstance(old.factors[name][0], str) != isinstance(new.factors[name][0], str):
            changes.append(f"the levels of {name} have changed between numbers and labels")
    for before, cell in pairs:
        if before and before.data_key != cell.data_key and not changes:
            found = _differences(before.parameters, cell.parameters)
            where = f" in the cell {describe(cell.levels)}" if cell.levels else ""
            changes += [f"{c}{where}" for c in found or ["a list or a named level has changed"]]
    return changes


def _estimators_to_recompute(
    store: Store, new: Manifest, pairs: Pairs, recompute: Collection[str]
) -> set[str]:
    old = store.manifest
    for label in set(recompute) - set(new.labels):
        raise InputError(f"there is no estimator '{label}'{suggest(label, new.labels)}")
    if old.level != new.level and (others := set(old.labels) - set(new.labels)):
        raise StoreError(
            f"{store.location} holds {', '.join(others)} at level {old.level}, not {new.level}; "
            "choose another store with --out"
        )
    changed = {}
    for record in new.estimators:
        label = record.label
        if label in old.labels and label not in recompute:
            before = _essentials(old.estimator(label)) | {"level": old.level}
            changes = _differences(before, _essentials(record) | {"level": new.level})
            for was, cell in pairs:
                now = cell.settings.get(label)
                if was and now and was.settings.get(label, now) != now and not changes:
                    changes = [f"its options or its truth differ at {describe(cell.levels)}"]
            if changes:
                changed[label] = "; ".join(changes)
    # Mending an estimator that never worked throws nothing away.
    if valuable := [label for label in changed if has_a_success(store, label)]:
        listed = "".join(f"\n  {label}: {changed[label]}" for label in valuable)
        flags = " ".join(f"--recompute {shlex.quote(label)}" for label in valuable)
        raise StoreError(
            f"{store.location} holds results of estimators that have changed, and is left as it "
            f"is:{listed}\nReplace them with {flags}, or give the new ones labels of their own."
        )
    return {*recompute, *changed}


def _essentials(record: EstimatorRecord) -> dict[str, Any]:
    """A user's function is known by its code, so its file may move."""
    method = {"code": record.source} if record.source else {"method": record.method}
    defaults = {} if record.source else find_method(str(record.method)).defaults
    options = {
        f"option {name}": value
        for name, value in record.options.items()
        if name not in defaults or value != defaults[name]
    }
    return method | options | {"formula": record.formula, "terms": ", ".join(record.terms)}


def _differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    return [
        f"{key} was {old.get(key, 'absent')!s:.200}, now {new.get(key, 'absent')!s:.200}"
        for key in {**old, **new}
        if old.get(key) != new.get(key)
    ]


def _levels(old: list[Any], new: list[Any]) -> list[Any]:
    """In the scenario's order if it has them all, and else with the new ones last or in place."""
    levels = list(dict.fromkeys(old + new))
    if len(levels) == len(new):
        return new
    return sorted(levels) if not isinstance(old[0], str) and old == sorted(old) else levels
