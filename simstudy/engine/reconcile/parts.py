"""Merging the parts of a study, which were run apart, into one store."""

import contextlib
import hashlib
from collections.abc import Collection, Sequence
from pathlib import Path

from simstudy.arguments import named
from simstudy.bundled_files import bundled_path
from simstudy.engine.reconcile.changes import Truths, changes_of, definition_changes
from simstudy.engine.reconcile.comparing import (
    MismatchError,
    differences,
    listed,
    paired,
    under_scenario_of,
)
from simstudy.engine.reconcile.corrections import Corrections
from simstudy.errors import InputError
from simstudy.jobs.study import Study, prepare
from simstudy.language.conditions import describe
from simstudy.scenario.sources import from_text
from simstudy.store import layout
from simstudy.store.manifest import CORRECTIONS, Manifest, MergedParts, cell_key
from simstudy.store.reader import Store
from simstudy.store.writer import StoreWriter


class Parts:
    """The stores of a study's parts, which are read one at a time and never changed."""

    def __init__(self, locations: Sequence[str]) -> None:
        self._locations = locations
        self._source, self._largest = locations[0], (0, 0)
        self._study = _open(locations[0]).manifest
        self._outdated: list[str] = []
        self._current: set[str] = set()
        """The labels whose results are, in some part, from after the latest corrections."""
        for location in locations:
            self._note_corrections(part := _open(location).manifest, location)
            _refuse_another_study(self._study, self._source, part, location)
            assert part.part is not None
            size = sum(sum(counts.values()) for _, counts in _work(part)), part.part.count
            if size > self._largest:  # Earlier parts may be from before the study was extended.
                self._largest, self._source = size, location
                self._plan = MergedParts(plan=_plan(part), count=part.part.count)
                self._study = under_scenario_of(self._study, part)
            elif _plan(part) != self._plan.plan:
                self._study = under_scenario_of(part, self._study)

    def merge_into(self, writer: StoreWriter) -> None:
        """Copy the parts' replicates into the writer's store, and record which parts are whole."""
        manifest = self._study.model_copy(deep=True, update={"part": None, "merged": None})
        for record in manifest.estimators:
            record.array = ""
        for cell in manifest.cells:
            cell.share, cell.owed = {}, {}
        if existing := writer.existing:
            if existing.part:
                raise InputError(
                    f"{writer.files.location} is itself a part; merge into another store"
                )
            _refuse_another_study(existing, writer.files.location, manifest, self._source)
            manifest = under_scenario_of(existing, manifest)
            self._note_corrections(existing, writer.files.location)
        for location in self._outdated:
            _refuse_corrected(Store(location), self._current)
        for record in manifest.estimators:
            record.corrections = CORRECTIONS if record.label in self._current else 0
        if manifest.merged is None or manifest.merged.plan != self._plan.plan:
            manifest.merged = self._plan
        merged = manifest.merged = manifest.merged.model_copy(deep=True)
        writer.write_manifest(manifest)
        for location in self._locations:
            part = _open(location)
            manifest.versions += [v for v in part.manifest.versions if v not in manifest.versions]
            if _copy(part, writer) and _plan(part.manifest) == merged.plan:
                assert part.manifest.part is not None
                merged.whole = sorted({*merged.whole, part.manifest.part.index})
        for record in manifest.estimators:  # The user may now delete the parts.
            writer.flush(record)
        writer.write_manifest(manifest)

    def _note_corrections(self, manifest: Manifest, location: str) -> None:
        self._current.update(r.label for r in manifest.estimators if not r.is_outdated)
        if any(record.is_outdated for record in manifest.estimators):
            self._outdated.append(location)


def _open(location: str) -> Store:
    store = Store(location)
    if store.manifest.part is None:
        raise InputError(f"{location} is a whole store, and not a part of one")
    return store


def _copy(part: Store, writer: StoreWriter) -> bool:
    """Copy a part's replicates, and return whether it holds all of its share."""
    manifest, positions = part.manifest, writer.manifest.positions()
    labels = {record.array: record.label for record in manifest.estimators}
    shards = layout.shard_files(part.files)
    lacking = sum(stop - start for cell in manifest.cells for start, stop in cell.share.values())
    for cell, label in sorted({(x.cell, labels[x.array]) for x in shards if x.array in labels}):
        share = manifest.due(cell, label)
        for block in part.copies(cell, label):
            writer.append(positions[cell_key(manifest.cells[cell].levels)], label, block)
            start, stop = (max(end - block.first, 0) for end in (share.start, share.stop))
            lacking -= int(block.run[start:stop].sum())
    return not lacking


def _work(part: Manifest) -> list[tuple[str, dict[str, int]]]:
    return [
        (
            describe(cell.levels),
            {k: n for k, n in cell.requested.items() if part.in_scenario(at, k)},
        )
        for at, cell in enumerate(part.cells)
        if not cell.former
    ]


def _plan(part: Manifest) -> str:
    """A digest of how the work is shared out, which is equal for the parts of one run."""
    assert part.part is not None
    work = sorted((cell, sorted(counts.items())) for cell, counts in _work(part))
    return hashlib.blake2b(repr((part.part.count, work)).encode(), digest_size=8).hexdigest()


def _refuse_corrected(store: Store, current: Collection[str]) -> None:
    """Refuse results from before the latest corrections, unless they still hold."""
    old = store.manifest
    if not (labels := [r.label for r in old.estimators if r.is_outdated and r.label in current]):
        return
    changes = [f"{label}: only a run can check that its results still hold" for label in labels]
    # Merging runs none of the user's code.
    if not ("data" in old.process or any(record.source for record in old.estimators)):
        with contextlib.suppress(InputError):  # A file that it needs may be elsewhere.
            study = _study_of(str(old.scenario), old.folder)
            _, pairs = paired(old, study)
            corrections = Corrections(store, study, pairs)
            changes = [f"{x}: {change}" for x in labels for change in corrections.changes(x)]
            if Truths(store, study, pairs, is_outdated=True).changed:
                changes.append("its true values are from another version of simstudy")
    if changes:
        again = f"part {old.part.index} of {old.part.count}" if old.part else "the scenario"
        raise MismatchError(
            f"{store.location} is from an earlier version of simstudy than other results, so "
            f"nothing is merged:{listed(changes)}\nRun {again} into it again. That keeps the "
            f"results that still hold, and offers {named('recompute')} for the others."
        )


def _study_of(text: str, folder: str | None) -> Study:
    start = Path(folder) if folder else bundled_path("scenarios")
    return prepare(*from_text(text, "scenario", name="scenario", origin=None, folder=start))


def _refuse_another_study(old: Manifest, old_name: str, new: Manifest, new_name: str) -> None:
    changes = definition_changes(old, new) + differences({"level": old.level}, {"level": new.level})
    for now in (record for record in new.estimators if record.label in old.labels):
        was = old.estimator(now.label)
        found = changes_of(was, now) or differences(
            {"terms": {*was.terms}}, {"terms": {*now.terms}}
        )
        changes += [f"{now.label}: {each}" for each in found]
    positions = old.positions()
    for cell in new.cells:
        if changes or (at := positions.get(cell_key(cell.levels))) is None:
            continue
        kept, where = old.cells[at], f" at {describe(cell.levels)}" * bool(cell.levels)
        if kept.data_key != cell.data_key:
            found = differences(kept.parameters, cell.parameters) or ["the data differ"]
            changes += [f"{each}{where}" for each in found]
        for name, what in ("settings", "options"), ("truths", "truth"), ("truth_keys", "truth"):
            ours, theirs = getattr(kept, name), getattr(cell, name)
            differing = (key for key in ours if theirs.get(key, ours[key]) != ours[key])
            changes += [f"{key}: other {what}{where}" for key in differing]
    if changes:
        raise MismatchError(
            f"{new_name} is of another study than {old_name}, so nothing is merged:"
            f"{listed(changes)}\nMerge only parts of one scenario, into a store of that scenario "
            "or a new one."
        )
