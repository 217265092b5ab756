"""A summary as a table to read: rounded, with marks and notes for what needs care."""

import json
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.analysis.choices import Names
from simstudy.analysis.summary.catalogue import unpaired_note
from simstudy.analysis.summary.cube import is_unstable, lacks_variance, measure_of
from simstudy.arguments import named
from simstudy.errors import InputError
from simstudy.present.display import Display
from simstudy.present.pivot import Pivot, chosen_measures, cube_frame, flattened, usual_measures
from simstudy.present.writing.formats import WIDTH, check_format, frame_as_csv, write
from simstudy.present.writing.grid import TextGrid
from simstudy.present.writing.markup import joined, marked, raised
from simstudy.scenario.measure_names import FORMER, MCSE, NO_VARIANCE, UNPAIRED, USED
from simstudy.scenario.specs import TableLook

UNSTABLE, WITHOUT_VARIANCE, FEWER, NOT_IN_SCENARIO = "*", "~", "#", "†"
OTHER_DATA_SETS = "‡"
_OF_COUNTS = {"n_failed": "!", "n_warned": "?", "n_pending": "+"}
_MOST_LISTED = 6


class Marks:
    """The footnote marks, and their notes, for the first ``shown`` rows of a table."""

    def __init__(self, pivot: Pivot, shown: int, display: Display) -> None:
        self.pivot, self.cube, self.display = pivot, pivot.cube, display
        self.run = pivot.values("n_ok") + pivot.values("n_failed") + pivot.values("n_trimmed")
        self.flags = {
            name: {mark: at & (pivot.rows.place[i] < shown) for mark, at in self._flags(name)}
            for i, name in enumerate(pivot.variables)
        }
        self._left_out = pivot.values("n_trimmed") * 0
        if "outliers" in self.cube.attrs:
            is_judge = self.cube["estimator"].isin(json.loads(self.cube.attrs["outliers"]))
            self._left_out = pivot.values(self.cube["n_trimmed"].where(is_judge, 0))

    def of(self, name: str, entry: int) -> str:
        return "".join(mark for mark, flagged in self.flags[name].items() if flagged[entry])

    def outliers(self, entry: int) -> str:
        """The mark that counts the replicates left out of a cell for this estimator's errors."""
        return raised(f"({self._left_out[entry]:.0f})") if self._left_out[entry] else ""

    def notes(self) -> Iterator[str]:
        pivot = self.pivot
        if self._where(UNSTABLE).any():
            yield (
                f"{UNSTABLE} Unstable: a few replicates dominate the value and its standard error. "
                "Measures based on medians resist them."
            )
        if self._where(WITHOUT_VARIANCE).any():
            yield self._variance_note()
        if self._where(FEWER).any():
            yield self._count_note()
        if self._where(OTHER_DATA_SETS).any():
            names = (name + UNPAIRED for name, own in self.flags.items() if OTHER_DATA_SETS in own)
            most = np.nanmax([pivot.values(name) for name in names])
            yield f"{OTHER_DATA_SETS} {unpaired_note(most)}"
        for count, what in (
            ("n_failed", "failed, and are left out"),
            ("n_warned", "gave a warning, and are included"),
        ):
            if (counts := pivot.values(count)).any():
                worst = 100 * (counts / np.maximum(self.run, 1)).max()
                yield f"{_OF_COUNTS[count]} Some fits {what}: up to {worst:.3g}% in a cell."
        if (pending := pivot.values("n_pending")).any():
            done = math.floor(1000 * self.run.sum() / (self.run.sum() + pending.sum())) / 10
            mark = _OF_COUNTS["n_pending"]
            yield f"{mark} Partial: the run is unfinished, at {done:g}% of its fits."
        if self._where(NOT_IN_SCENARIO).any():
            yield f"{NOT_IN_SCENARIO} Not in the latest scenario; simstudy prune drops such rows."

    def trimming_notes(self) -> Iterator[str]:
        attrs, count = self.cube.attrs, self.pivot.values("n_trimmed").sum()
        trimmed = f"Trimmed: {count:,.0f} of {self.run.sum():,.0f} estimates"
        if "trim" in attrs:
            yield f"{trimmed}, {100 * attrs['trim']:g}% from each tail."
        if "trim_iqr" in attrs:
            yield f"{trimmed}, those over {attrs['trim_iqr']:g} IQRs from the median."
        if "outliers" in attrs and count:
            yield (
                "A superscript counts the data sets that are left out of the cell: those in which "
                "that estimator has its largest errors."
            )

    def _flags(self, name: str) -> Iterator[tuple[str, Any]]:
        pivot, cube = self.pivot, self.cube
        if measure_of(cube, name).has_mcse:
            yield UNSTABLE, pivot.values(is_unstable(cube, name))
            yield WITHOUT_VARIANCE, pivot.values(lacks_variance(cube, name))
            if name + USED in cube:
                yield FEWER, pivot.values(name + USED) < pivot.values("n_ok")
            if name + UNPAIRED in cube:
                yield OTHER_DATA_SETS, pivot.values(name + UNPAIRED) > 0
            yield from ((mark, pivot.values(count) > 0) for count, mark in _OF_COUNTS.items())
        if FORMER in cube:
            yield NOT_IN_SCENARIO, pivot.values(FORMER)

    def _where(self, mark: str) -> Any:
        marked = [own[mark] for own in self.flags.values() if mark in own]
        return np.any([np.zeros(len(self.run), dtype=bool), *marked], axis=0)

    def _variance_note(self) -> str:
        labels = set(self.pivot.levels("estimator")[self._where(WITHOUT_VARIANCE)])
        reasons: dict[str, list[str]] = {}
        for label, reason in json.loads(self.cube[NO_VARIANCE].attrs.get("reasons", "[]")):
            if label in labels:
                reasons.setdefault(reason.rstrip("."), []).append(self.display.name(label))
        parts = [joined([joined(names, ", "), reason], ": ") for reason, names in reasons.items()]
        start = f"{WITHOUT_VARIANCE} From theory, whatever the sample shows. "
        return joined([start, joined(parts[:_MOST_LISTED], ". "), "."])

    def _count_note(self) -> str:
        succeeded, parts = self.pivot.values("n_ok"), []
        for name, own in self.flags.items():
            if FEWER in own and own[FEWER].any():
                used = self.pivot.values(name + USED)
                worst = np.argmin(np.where(own[FEWER], used / np.maximum(succeeded, 1), np.inf))
                bound = "as few as " * bool(len(set(used[own[FEWER]])) > 1)
                counts = f" on {bound}{used[worst]:,.0f} of {succeeded[worst]:,.0f}"
                parts.append(joined([self.display.name(name), counts]))
        listed = joined(parts[:_MOST_LISTED] + ["and others"] * (len(parts) > _MOST_LISTED), "; ")
        return joined([f"{FEWER} Rests on only some of the fits that succeeded: ", listed, "."])


TEXT_ROWS = 300
_NO_VALUE = "-"


def render_cube(
    cube: xr.Dataset,
    format: str = "text",
    *,
    measures: Names = None,
    rows: Names = None,
    columns: Names = None,
    mcse: bool | None = None,
    max_rows: int | None = None,
    width: int = WIDTH,
    display: Display | None = None,
    look: TableLook | None = None,
) -> str:
    """The table in one of `FORMATS`. The options are those of `simstudy.render`."""
    check_format(format)
    if max_rows is not None and max_rows < 0:
        raise InputError(f"max_rows must be 0, for every row, or more; not {max_rows}")
    if format == "csv":
        with_mcse = mcse is not False
        frame = cube_frame(cube, measures=measures, rows=rows, columns=columns, mcse=with_mcse)
        return frame_as_csv(flattened(frame.iloc[: max_rows or None]))
    if max_rows is None:
        max_rows = TEXT_ROWS if format == "text" else 0
    look = look or TableLook()
    pivot = Pivot(
        cube, chosen_measures(cube, measures) or usual_measures(cube), rows, columns, True
    )
    if look.order:
        pivot.put_in_order(look.order)
    shown = min(max_rows or len(pivot.rows.keys), len(pivot.rows.keys))
    table = _Table(pivot, shown, display or Display(), look, bool(mcse), format == "text")
    return write(table.grid(), format, width=width)


class _Table:
    """A table of the first ``shown`` rows. With ``by_name``, measures are named as in flags."""

    def __init__(
        self, pivot: Pivot, shown: int, display: Display, look: TableLook, mcse: bool, by_name: bool
    ) -> None:
        self.pivot, self.shown, self.display, self.look = pivot, shown, display, look
        self.mcse, self.by_name = mcse, by_name
        self.measures = {name: measure_of(pivot.cube, name) for name in pivot.variables}
        self.marks = Marks(pivot, shown, display)

    def grid(self) -> TextGrid:
        down, across, look = self.pivot.rows, self.pivot.columns, self.look
        stacks = [self._texts(across.dimensions, key, True) or ["value"] for key in across.keys]
        header = [[""] * len(down.dimensions) + list(row) for row in zip(*stacks, strict=True)]
        header[-1][: len(down.dimensions)] = map(self.display.name, down.dimensions)
        labels = (self._texts(down.dimensions, key, False) for key in down.keys)
        body = [[*own, *row] for own, row in zip(labels, self._values(), strict=False)]
        cautions = [*(self.marks.notes() if look.marks else ()), *self.marks.trimming_notes()]
        if self.shown < len(down.keys):
            cautions.append(
                f"These are the first {self.shown:,} of {len(down.keys):,} rows. Choose cells with "
                f"{named('where')}, or see them all with {named('max_rows', 0)} or as CSV."
            )
        if look.bare and cautions:
            warnings.warn(f"the bare table lacks these notes: {' '.join(cautions)}", stacklevel=4)
        return TextGrid(
            header,
            body,
            len(down.dimensions),
            [] if look.bare else [*self._notes(), *cautions],
            "" if look.bare else self._title(),
            caption="" if look.bare else marked(look.caption or ""),
            label=look.label or "",
            bare=look.bare,
            # Rows in an order of the user's own are not nested, so each has all of its levels.
            nested=down.dimensions.index(self.pivot.row_factors[0]) if look.order else None,
        )

    def _texts(self, dimensions: Sequence[str], key: Sequence[Any], alone: bool) -> list[str]:
        show = self.display.heading if alone else self.display.level
        return [
            self.display.title(self.measures[level], by_name=self.by_name)
            if name == self.pivot.measure
            else show(name, level)
            for name, level in zip(dimensions, key, strict=True)
        ]

    def _values(self) -> list[list[str]]:
        pivot, used = self.pivot, self.pivot.values("n_ok")
        texts = [[""] * len(pivot.columns.keys) for _ in range(self.shown)]
        for i, (name, measure) in enumerate(self.measures.items()):
            values = pivot.values(name)
            errors = pivot.values(name + MCSE) if measure.has_mcse else np.nan * values
            for entry in np.flatnonzero(pivot.rows.place[i] < self.shown).tolist():
                marks = self.marks.of(name, entry) if self.look.marks else ""
                if math.isnan(values[entry]):
                    text = _NO_VALUE if used[entry] else _NO_VALUE + marks
                else:
                    number, bracket = self.display.number(measure, values[entry], errors[entry])
                    text = number + marks + self.marks.outliers(entry) + bracket * self.mcse
                texts[pivot.rows.place[i, entry]][pivot.columns.place[i, entry]] = text
        return texts

    def _title(self) -> str:
        pivot, display = self.pivot, self.display
        constants, parts = dict(pivot.constants), []
        if "term" in constants:
            truths = set(pivot.values("truth")[pivot.values("n_ok") > 0].tolist())
            known = len(truths) == 1 and math.isfinite(truth := truths.pop())
            term = display.name(constants.pop("term"))
            if known or term != "test":
                parts.append(joined(["term ", term, f" (truth {truth:.6g})" if known else ""]))
        if constants:
            pairs = ([display.name(k), display.level(k, level)] for k, level in constants.items())
            parts.append(joined((joined(pair, " = ") for pair in pairs), ", "))
        run, level = self.marks.run, pivot.cube.attrs["level"]
        span = " to ".join(dict.fromkeys(f"{count:,.0f}" for count in (run.min(), run.max())))
        parts.append(f"{span} replicate{'s' * (span != '1')} a cell")
        if any("coverage" in name or "ci_" in name for name in pivot.variables):
            parts.append(f"{100 * level:g}% intervals")
        elif "rejection_rate" in pivot.variables:
            parts.append(f"tests at {100 * (1 - level):.6g}%")
        return joined([pivot.cube.attrs["name"], joined(parts, "; ")], ": ")

    def _notes(self) -> Iterator[str]:
        measures, display, cube = self.measures.values(), self.display, self.pivot.cube
        fixed = [display.is_fixed(measure) for measure in measures if measure.has_mcse]
        if self.mcse:
            yield "Monte Carlo standard errors are in brackets."
        elif not any(fixed):
            yield "Each value ends at the first digit of its Monte Carlo standard error."
        if any(measure.uses_reference for measure in measures):
            start = "Precision is relative to " if "relative_precision" in self.measures else ""
            reference = display.name(cube.attrs["reference"])
            yield joined([start or "The reference estimator is ", reference, "."])
        for measure in measures:
            yield from display.scale_notes(measure)
            if problem := cube[measure.name].attrs.get("problem"):
                yield f"{measure.name} has no value: {problem}" + "." * (problem[-1] != "?")
            elif (
                "expression" in cube[measure.name].attrs
                and np.isnan(self.pivot.values(measure.name)).all()
            ):
                yield f"{measure.name} has no value: no replicate here has all that it needs."
