"""The commands that give a report's tables again."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from simstudy.language.conditions import as_condition
from simstudy.store.manifest import CellRecord, Manifest

_CELLS_A_COMMAND = 20
"""An expression may be only so long."""


def rerun_commands(manifest: Manifest, filters: Mapping[str, str]) -> str:
    """For a manifest that has only what its scenario has. ``filters`` are the report's flags."""
    store = f"{manifest.name}.zarr"
    first = [_summarize(manifest)] if manifest.scenario is None else list(_runs(manifest))
    flags = [word for flag, value in filters.items() for word in (f"--{flag}", value)]
    lines = [[*words, "--out", store] for words in first]
    lines.append(["report", store, *flags, "--out", "report.html"])
    return "\n".join(shlex.join(["simstudy", *words]) for words in lines)


def shortfalls(manifest: Manifest, estimators: Mapping[str, Any]) -> Iterator[str]:
    """Estimators to which those commands would give more replicates than the store has."""
    for label in manifest.labels if manifest.scenario is not None else ():
        entry = estimators.get(label)
        written = entry.items() if isinstance(entry, Mapping) else ()
        limit = next((float(v) for key, v in written if key.lower() == "replicates"), float("inf"))
        counts = {
            cell.requested[label]
            for cell in manifest.cells
            if cell.requested.get(label, limit) < min(_size(cell), limit)
            and label in cell.requested
        }
        if len(counts) == 1:
            yield (
                f"{label} was run less often than the others. To get its figures exactly, give it "
                f"replicates: {counts.pop()} in the scenario."
            )
        elif counts:
            yield f"{label} was run less often than the others, so its figures will change."


def _size(cell: CellRecord) -> int:
    return max(cell.requested.values(), default=0)


def _runs(manifest: Manifest) -> Iterator[list[str]]:
    """One for each number of replicates. A run takes none away, so larger cells may share it."""
    for size in sorted({_size(cell) for cell in manifest.cells} - {0}):
        words = ["run", f"{manifest.name}.yaml", "--replicates", str(size)]
        own = [cell for cell in manifest.cells if _size(cell) == size]
        for condition in _conditions(own, [c for c in manifest.cells if _size(c) < size]):
            yield words if condition == "true" else [*words, "--where", condition]


def _conditions(cells: Sequence[CellRecord], others: Sequence[CellRecord]) -> Iterator[str]:
    """For these cells and not the others: by the levels that they share, if that is enough."""
    first = cells[0].levels
    shared = {k: v for k, v in first.items() if all(cell.levels[k] == v for cell in cells)}
    if not others:
        yield "true"
    elif not any(shared.items() <= other.levels.items() for other in others):
        yield as_condition(shared)
    else:
        for start in range(0, len(cells), _CELLS_A_COMMAND):
            batch = cells[start : start + _CELLS_A_COMMAND]
            yield " or ".join(as_condition(cell.levels) for cell in batch)


def _summarize(manifest: Manifest) -> list[str]:
    """An import keeps its arguments as its ``process``, those that repeat one a line."""
    words = ["summarize", manifest.origin or "replicates.csv"]
    for role, given in manifest.process.items():
        for value in given.split("\n"):
            words += [f"--{role.replace('_', '-')}", value]
    for name, expression in manifest.measures.items():
        words += ["--define", f"{name}={expression}"]
    return words
