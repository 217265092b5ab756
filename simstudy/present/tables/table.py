"""A summary as a table to read: rounded, with marks and notes for what needs care."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from simstudy.analysis.choices import Names
from simstudy.analysis.summary.cube import is_unstable, measure_of
from simstudy.errors import InputError
from simstudy.language.conditions import describe, show_level
from simstudy.present.tables.frame import cube_frame, describe_key, flattened
from simstudy.present.tables.pivot import Pivot, chosen_measures, usual_measures
from simstudy.present.writing import digits
from simstudy.present.writing.formats import WIDTH, check_format, frame_as_csv, write
from simstudy.present.writing.grid import Grid

TEXT_ROWS = 300
_NO_VALUE = "-"
_UNSTABLE = "*"
_MARKS = {"n_failed": "!", "n_warned": "?", "n_pending": "+"}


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
) -> str:
    """The table in one of `FORMATS`. The options are those of `simstudy.api.table.render`."""
    check_format(format)
    if max_rows is not None and max_rows < 0:
        raise InputError(f"max_rows must be 0, for every row, or more; not {max_rows}")
    if format == "csv":
        with_mcse = mcse is not False
        frame = cube_frame(cube, measures=measures, rows=rows, columns=columns, mcse=with_mcse)
        return frame_as_csv(flattened(frame.iloc[: max_rows or None]))
    if max_rows is None:
        max_rows = TEXT_ROWS if format == "text" else 0
    names = chosen_measures(cube, measures) or usual_measures(cube)
    pivot = Pivot(cube, names, rows, columns, lift=True)
    shown = min(max_rows or len(pivot.rows.keys), len(pivot.rows.keys))
    return write(_grid(pivot, shown, bool(mcse), titled=format != "text"), format, width=width)


def _grid(pivot: Pivot, shown: int, mcse: bool, titled: bool) -> Grid:
    """The first ``shown`` rows. Measures go by their titles, or by the names that flags take."""

    def renamed(dimensions: Sequence[str], key: Sequence[object]) -> list[object]:
        return [
            measure_of(pivot.cube, str(level)).title if titled and name == pivot.measure else level
            for name, level in zip(dimensions, key, strict=True)
        ]

    down, across = pivot.rows, pivot.columns
    stacks = [
        list(describe_key(across.dimensions, renamed(across.dimensions, key))) or ["value"]
        for key in across.keys
    ]
    header = [[""] * len(down.dimensions) + list(row) for row in zip(*stacks, strict=True)]
    header[-1][: len(down.dimensions)] = down.dimensions
    values, has_unstable = _values(pivot, shown, mcse)
    labels = (map(show_level, renamed(down.dimensions, key)) for key in down.keys)
    body = [[*own, *row] for own, row in zip(labels, values, strict=False)]
    notes = list(_notes(pivot, mcse, has_unstable))
    if shown < len(down.keys):
        notes.append(
            f"These are the first {shown:,} of {len(down.keys):,} rows. Choose cells with --where, "
            "or see them all with --max-rows 0 or --format csv."
        )
    return Grid(header, body, len(down.dimensions), notes, _title(pivot))


def _values(pivot: Pivot, shown: int, mcse: bool) -> tuple[list[list[str]], bool]:
    """The text of each value, and whether any is unstable."""
    texts = [[""] * len(pivot.columns.keys) for _ in range(shown)]
    caveats = {mark: pivot.values(count) > 0 for count, mark in _MARKS.items()}
    used = pivot.values("n_ok")
    has_unstable = False
    for i, name in enumerate(pivot.variables):
        measure, values = measure_of(pivot.cube, name), pivot.values(name)
        kind, exact = measure.kind, not measure.has_mcse
        errors = np.full(len(values), np.nan) if exact else pivot.values(name + "_mcse")
        flags = {} if exact else {_UNSTABLE: pivot.values(is_unstable(pivot.cube, name)), **caveats}
        for entry in np.flatnonzero(pivot.rows.place[i] < shown):
            marks = "".join(mark for mark, flagged in flags.items() if flagged[entry])
            has_unstable |= _UNSTABLE in marks
            text = _text(kind, values[entry], errors[entry], used[entry], marks, mcse)
            texts[pivot.rows.place[i, entry]][pivot.columns.place[i, entry]] = text
    return texts, has_unstable


def _text(kind: str, value: float, error: float, used: float, marks: str, mcse: bool) -> str:
    if math.isnan(value):
        return _NO_VALUE if used else _NO_VALUE + marks
    if kind == "count":
        return f"{value:,.0f}"
    return digits.rounded(value, error) + marks + (digits.bracketed(error) if mcse else "")


def _title(pivot: Pivot) -> str:
    constants = dict(pivot.constants)
    parts = []
    if "term" in constants:
        truths = set(pivot.values("truth")[pivot.values("n_ok") > 0].tolist())
        known = len(truths) == 1 and math.isfinite(truth := truths.pop())
        parts.append(f"term {constants.pop('term')}" + (f" (truth {truth:.6g})" if known else ""))
    if constants:
        parts.append(describe(constants))
    run = _fits_run(pivot)
    span = " to ".join(dict.fromkeys(f"{count:,.0f}" for count in (run.min(), run.max())))
    parts.append(f"{span} replicate{'s' * (span != '1')} a cell")
    if any("coverage" in name or "ci_" in name for name in pivot.variables):
        parts.append(f"{100 * pivot.cube.attrs['level']:g}% intervals")
    return f"{pivot.cube.attrs['name']}: {'; '.join(parts)}"


def _fits_run(pivot: Pivot) -> np.ndarray:
    return pivot.values("n_ok") + pivot.values("n_failed") + pivot.values("n_trimmed")


def _notes(pivot: Pivot, mcse: bool, has_unstable: bool) -> Iterator[str]:
    attrs, run = pivot.cube.attrs, _fits_run(pivot)
    if mcse:
        yield "Monte Carlo standard errors are in brackets."
    else:
        yield "Each value ends at the first digit of its Monte Carlo standard error."
    if "relative_precision" in pivot.variables:
        yield f"Precision is relative to {attrs['reference']}."
    if has_unstable:
        yield (
            f"{_UNSTABLE} Unstable: a few replicates dominate the value and its standard error. "
            "Measures based on medians resist them."
        )
    for count, what in (
        ("n_failed", "failed, and are left out"),
        ("n_warned", "gave a warning, and are included"),
    ):
        if (counts := pivot.values(count)).any():
            worst = 100 * (counts / np.maximum(run, 1)).max()
            yield f"{_MARKS[count]} Some fits {what}: up to {worst:.3g}% in a cell."
    if (pending := pivot.values("n_pending")).any():
        done = math.floor(1000 * run.sum() / (run.sum() + pending.sum())) / 10
        yield f"{_MARKS['n_pending']} Partial: the run is unfinished, at {done:g}% of its fits."
    trimmed = f"Trimmed: {pivot.values('n_trimmed').sum():,.0f} of {run.sum():,.0f} estimates"
    if "trim" in attrs:
        yield f"{trimmed}, {100 * attrs['trim']:g}% from each tail."
    if "trim_iqr" in attrs:
        yield f"{trimmed}, those over {attrs['trim_iqr']:g} IQRs from the median."
