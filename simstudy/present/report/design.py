"""The part of a report that says what a study set out to do, and how to do it again."""

import math
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.analysis.summary.frames import counted, span
from simstudy.language.conditions import as_condition
from simstudy.language.values import show_level, split_column_name
from simstudy.present.display import Display
from simstudy.present.writing.grid import TextGrid
from simstudy.scenario.definitions import packaged_methods
from simstudy.scenario.documents import read_document
from simstudy.scenario.measure_names import TEST
from simstudy.store.manifest import CellRecord, EstimatorRecord, Manifest

_CELLS_A_COMMAND = 20
"""The most cells in one command's condition, since an expression's length is limited."""


def rerun_commands(manifest: Manifest, filters: Mapping[str, str]) -> str:
    """The commands that repeat a study and its report, whose flags are ``filters``.

    The manifest must have no former rows.
    """
    store = f"{manifest.name}.zarr"
    first = [_summarize(manifest)] if manifest.scenario is None else list(_runs(manifest))
    flags = [word for flag, value in filters.items() for word in (f"--{flag}", value)]
    lines = [[*words, "--out", store] for words in first]
    lines.append(["report", store, *flags, "--out", "report.html"])
    return "\n".join(shlex.join(["simstudy", *words]) for words in lines)


def shortfalls(manifest: Manifest, estimators: Mapping[str, Any]) -> Iterator[str]:
    """A note on each estimator that `rerun_commands` would run more often than it was run."""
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
    """A ``run`` command for each number of replicates. Larger cells may share one harmlessly."""
    for size in sorted({_size(cell) for cell in manifest.cells} - {0}):
        words = ["run", f"{manifest.name}.yaml", "--replicates", str(size)]
        own = [cell for cell in manifest.cells if _size(cell) == size]
        for condition in _conditions(own, [c for c in manifest.cells if _size(c) < size]):
            yield words if condition == "true" else [*words, "--where", condition]


def _conditions(cells: Sequence[CellRecord], others: Sequence[CellRecord]) -> Iterator[str]:
    """Conditions that choose ``cells`` and not ``others``, by their shared levels if possible."""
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
    """The ``summarize`` command of an import, from the arguments kept as its ``process``."""
    words = ["summarize", manifest.origin or "replicates.csv"]
    for role, given in manifest.process.items():
        for value in given.split("\n"):
            words += [f"--{role.replace('_', '-')}", value]
    for name, expression in manifest.measures.items():
        words += ["--define", f"{name}={expression}"]
    return words


_MOST_LEVELS_LISTED = 30


class StudyDescription:
    """The parts of the report that describe the study. None of this runs a scenario's code."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self.cells_run = [cell for cell in manifest.cells if cell.requested]
        self.is_part = len(self.cells_run) < len(manifest.cells)

    @cached_property
    def sections(self) -> Mapping[str, Any]:
        """The scenario as it was written; empty for replicates that other software made."""
        if self.manifest.scenario is None:
            return {}
        content, _ = read_document(self.manifest.scenario, self.manifest.name)
        return {str(key).lower(): value for key, value in content.items()}

    @property
    def aims(self) -> list[str]:
        """The study's aims, as paragraphs."""
        text = str(self.sections.get("aims") or self.manifest.description)
        return [paragraph for paragraph in text.split("\n\n") if paragraph.strip()]

    @property
    def replicates(self) -> list[int]:
        return [count for cell in self.manifest.cells for count in cell.requested.values()] or [0]

    @property
    def facts(self) -> list[str]:
        manifest = self.manifest
        return [
            f"{len(self.cells_run):,} of " * self.is_part + counted(len(manifest.cells), "cell"),
            counted(len(manifest.estimators), "estimator"),
            f"{span(self.replicates)} replicates a cell",
            *([] if manifest.seed is None else [f"seed {manifest.seed}"]),
        ]

    @property
    def crossing(self) -> str:
        cells, full = len(self.manifest.cells), math.prod(map(len, self.manifest.factors.values()))
        if cells == 1:
            return "The design has one cell."
        if cells == full:
            return f"Every combination of levels is a cell: {cells:,} in all."
        return f"The design has {cells:,} of the {full:,} combinations of levels."

    @property
    def factors(self) -> TextGrid:
        grid = self.sections.get("grid") or {}
        blocks = grid if isinstance(grid, list) else [grid]
        body = []
        for name, levels in self.manifest.factors.items():
            meanings = {
                str(label): meaning
                for block in blocks
                if isinstance(block.get(name), Mapping) and isinstance(levels[0], str)
                for label, meaning in block[name].items()
            }
            texts = [show_level(level) for level in levels]
            texts = [f"{t}: {_written(meanings[t])}" if t in meanings else t for t in texts]
            if len(texts) > _MOST_LEVELS_LISTED:
                texts = [*texts[:3], "…", f"{texts[-1]} ({len(texts):,} levels)"]
            body.append([name, ("\n" if meanings else ", ").join(texts)])
        return TextGrid([["Factor", "Levels"]], body, 2)

    @property
    def parameters(self) -> TextGrid:
        body = [
            [name, _written(value), _spread(c.parameters.get(name) for c in self.manifest.cells)]
            for name, value in (self.sections.get("parameters") or {}).items()
        ]
        return TextGrid([["Parameter", "Definition", "Value"]], body, 3)

    @property
    def units(self) -> TextGrid:
        rows = self.sections.get("rows")
        body = [
            [name, _written(size)]
            for name, size in (rows.items() if isinstance(rows, Mapping) else ())
        ]
        return TextGrid([["Unit", "How many, outermost first"]], body, 2)

    @property
    def variables(self) -> TextGrid:
        data = self.sections.get("data") or {}
        lines = data if isinstance(data, Mapping) else {"all": data}
        body = [[name, _written(value)] for name, value in lines.items()]
        return TextGrid([["Variable", "For each row, in this order"]], body, 2)

    @property
    def estimands(self) -> TextGrid:
        written = dict(self.sections.get("estimands") or {})
        for term in self.manifest.terms:
            block, position = split_column_name(term)
            if block in written:
                written.setdefault(term, f"{_written(written[block])}, entry {position}")
        body = [
            [
                term,
                _written(written.get(term, self.manifest.process.get("truth", ""))),
                _spread(cell.truths.get(term) for cell in self.manifest.cells)
                or "varies by replicate",
            ]
            for term in self.manifest.terms
            if term != TEST or term in written or "truth" in self.manifest.process
        ]
        return TextGrid([["Term", "Truth", "Value"]], body, 3)

    @property
    def methods(self) -> TextGrid:
        """The table of estimators, without the columns that none of them fills."""
        rows = [
            ["Estimator", "Method", "Formula", "Options"],
            *(
                [each.label, *self._method_and_formula(each), self._options(each)]
                for each in self.manifest.estimators
            ),
        ]
        filled = [column for column in zip(*rows, strict=True) if any(column[1:])]
        header, *body = zip(*filled, strict=True)
        return TextGrid([header], body, len(header))

    def measures(self, names: Sequence[str], display: Display) -> TextGrid:
        measures = (describe_measure(name, self.manifest.measures) for name in names)
        return TextGrid(
            [["Measure", "Meaning"]], [[display.title(m), m.meaning] for m in measures], 2
        )

    @property
    def scenario_file(self) -> str:
        return f"{self.manifest.name}.yaml"

    @property
    def versions(self) -> list[str]:
        return [
            ", ".join(f"{package} {version}" for package, version in versions.items())
            for versions in self.manifest.versions
        ]

    def _method_and_formula(self, estimator: EstimatorRecord) -> tuple[str, str]:
        """A defined method goes by its own name, and not by that of its last fit."""
        entry = (self.sections.get("estimators") or {}).get(estimator.label)
        entry = entry if isinstance(entry, Mapping) else {"method": entry}
        name = str(entry.get("method"))
        if name in (*(self.sections.get("methods") or {}), *packaged_methods()):
            return name, str(entry.get("formula") or "")
        return estimator.method or "", estimator.formula or ""

    def _options(self, estimator: EstimatorRecord) -> str:
        entry = (self.sections.get("estimators") or {}).get(estimator.label)
        options = entry if isinstance(entry, Mapping) else estimator.options
        return "\n".join(
            f"{name}:" + "".join(f"\n\u2003{k}: {_written(v)}" for k, v in value.items())
            if name.lower() == "steps" and isinstance(value, Mapping)
            else f"{name}: {_written(value)}"
            for name, value in options.items()
            if name.lower() not in ("method", "formula")
        )


def _written(value: Any) -> str:
    """A part of the scenario on one line, much as YAML has it."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_written(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_written, value)) + "]"
    return str(value).lower() if isinstance(value, bool) else str(value).strip()


def _spread(values: Iterable[float | None]) -> str:
    known = [value for value in values if value is not None and not math.isnan(value)]
    ends = (min(known), max(known)) if known else ()
    return " to ".join(
        dict.fromkeys(f"{end:.4g}" if abs(end) < 1e4 else f"{end:,.0f}" for end in ends)
    )
