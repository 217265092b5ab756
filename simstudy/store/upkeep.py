"""Pruning what the latest scenario no longer has from a store, and repairing its damage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from simstudy.store import layout
from simstudy.store.checks import Inspection
from simstudy.store.manifest import (
    BY_ESTIMATOR,
    BY_TERM,
    CellRecord,
    EstimatorRecord,
    Level,
    Manifest,
    cell_key,
)
from simstudy.store.reader import Store
from simstudy.store.replicates import Replicates
from simstudy.store.writer import ArrayWriter, StoreWriter

if TYPE_CHECKING:
    from simstudy.scenario.model import Scenario


@dataclass(frozen=True)
class Pruned:
    """What was dropped: cells by their levels, estimators, terms, and the fits of them all."""

    cells: list[dict[str, Level]]
    estimators: list[str]
    terms: list[str]
    fits: int

    def __bool__(self) -> bool:
        return bool(self.cells or self.estimators or self.terms or self.fits)


def prune(writer: StoreWriter, store: Store) -> Pruned:
    """Drop the former cells, estimators and terms, by copying the rest and committing once."""
    old = store.manifest
    former = [(at, x) for at, cell in enumerate(old.cells) for x in cell.former_estimators]
    pruned = Pruned(
        [cell.levels for cell in old.cells if cell.former],
        [record.label for record in old.estimators if record.former],
        old.former_terms,
        sum(store.done(cell, label) for cell, label in former),
    )
    if not pruned and not former:
        return pruned
    kept = [at for at, cell in enumerate(old.cells) if not cell.former]
    new = _without_former_rows(old)
    for record in new.estimators:
        has_former_rows = any(label == record.label for _, label in former)
        if pruned.cells or has_former_rows or record.terms != old.estimator(record.label).terms:
            writer.write_anew(record, len(kept), _blocks(store, kept, record))
    writer.write_manifest(new)
    return pruned


def mark_in_format_1(manifest: Manifest, scenario: "Scenario") -> None:
    """Mark a format 1 store's former rows, by comparing it with its latest scenario."""
    cells = {cell_key(cell.levels) for cell in scenario.cells}
    for record in manifest.estimators:
        record.former = record.label not in scenario.estimators
    for cell in manifest.cells:
        cell.former = cell_key(cell.levels) not in cells
        current = () if cell.former else scenario.estimators
        cell.former_estimators = [label for label in cell.requested if label not in current]
    manifest.former_terms = [term for term in manifest.terms if term not in scenario.estimands]


def _without_former_rows(old: Manifest) -> Manifest:
    new = old.model_copy(deep=True)
    new.terms = [term for term in old.terms if term not in old.former_terms]
    new.estimators = [record for record in new.estimators if not record.former]
    for record in new.estimators:
        record.terms = [term for term in record.terms if term in new.terms]
    new.cells = [_trimmed(cell, new) for cell in new.cells if not cell.former]
    for name, levels in old.factors.items():
        used = {cell.levels[name] for cell in new.cells}
        new.factors[name] = [level for level in levels if level in used]
        if name in old.meanings:
            new.meanings[name] = {k: text for k, text in old.meanings[name].items() if k in used}
    new.former_terms, new.former_lines = [], {}
    return new


def _trimmed(cell: CellRecord, manifest: Manifest) -> CellRecord:
    labels = set(manifest.labels) - set(cell.former_estimators)
    for name in *BY_ESTIMATOR, *BY_TERM:
        keys = labels if name in BY_ESTIMATOR else manifest.terms
        setattr(cell, name, {k: value for k, value in getattr(cell, name).items() if k in keys})
    cell.former_estimators = []
    return cell


def _blocks(
    store: Store, cells: list[int], record: EstimatorRecord
) -> Iterator[tuple[int, Replicates]]:
    for position, cell in enumerate(cells):
        if store.manifest.in_scenario(cell, record.label):
            for block in store.copies(cell, record.label):
                values = {key: each for key, each in block.values.items() if key[1] in record.terms}
                yield position, replace(block, values=values)


def repair(writer: StoreWriter, inspection: Inspection) -> None:
    """Make every file sound and the cube stale, so that a run restores what was lost."""
    files, manifest = writer.files, inspection.manifest
    assert manifest is not None
    for each in inspection.damage:
        if each.cell is not None and each.estimator is not None:
            owed = manifest.cells[each.cell].owed
            owed[each.estimator] = max(owed.get(each.estimator, 0), each.replicates.stop)
    damaged = {each.file for each in inspection.damage}
    for record in manifest.estimators:
        if damaged & {*layout.array_document(record)}:
            length = max(cell.requested.get(record.label, 0) for cell in manifest.cells)
            legend = inspection.legends[record.array]
            ArrayWriter(files, record, legend, cells=len(manifest.cells), length=length).describe()
    writer.mark_cube_stale()
    writer.write_manifest(manifest)  # What is owed is on record before anything is moved.
    for each in inspection.damage:
        if each.cell is not None or each.file.startswith(layout.FORMAT_1_MESSAGES):
            files.move(each.file, f"{layout.SET_ASIDE}/{each.file.replace('/', '-')}")
