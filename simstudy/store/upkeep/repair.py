"""Mending what can be made again, and setting aside the replicates that cannot."""

from simstudy.store import layout
from simstudy.store.array_writer import ArrayWriter
from simstudy.store.upkeep.damage import Inspection
from simstudy.store.writer import StoreWriter


def repair(writer: StoreWriter, inspection: Inspection) -> None:
    """Afterwards every file checks, the cube is stale, and a run restores what was lost."""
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
