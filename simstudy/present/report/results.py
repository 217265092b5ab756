"""The results in a report: the rows that it covers, its figures, failures and verdicts."""

import base64
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import pandas as pd
import xarray as xr

from simstudy.analysis.choices import Names, chosen_cells, chosen_names, split_names
from simstudy.analysis.comparison.verdicts import Comparison
from simstudy.analysis.expectations import CheckResult
from simstudy.analysis.summary.cube import own_measures
from simstudy.analysis.summary.frames import counted
from simstudy.analysis.summary.selecting import chosen_summary
from simstudy.errors import InputError, SimstudyError
from simstudy.language.conditions import describe
from simstudy.present.display import Display
from simstudy.present.findings import comparison_report, verdict_grid
from simstudy.present.pivot import chosen_measures, usual_measures
from simstudy.present.plots.drawing import draw
from simstudy.present.plots.published import published
from simstudy.present.plots.selection import PlotData
from simstudy.present.plots.style import StyledFigure, encode, styled
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import TextGrid
from simstudy.scenario.measure_names import FORMER
from simstudy.store.manifest import Manifest, cell_key
from simstudy.store.reader import Store

_ROBUST = ("median_bias", "median_abs_error", "interdecile_range")
_INFERENCE = ("model_se", "se_relative_error", "median_ci_length")
_COLUMNS = 7
"""The most columns of measures in one table."""


@dataclass(frozen=True, eq=False)
class ReportScope:
    """The rows that a report covers. ``shown`` is ``summary`` with NaN for others' ``n_ok``."""

    store: Store
    summary: xr.Dataset
    shown: xr.Dataset
    cells: list[int]
    estimators: list[str]
    terms: list[str]
    measures: list[str]
    """The measures that the user chose, if any."""
    filters: dict[str, str]

    @classmethod
    def of(
        cls,
        store: Store,
        summary: xr.Dataset,
        *,
        where: str | None = None,
        estimators: Names = None,
        terms: Names = None,
        measures: Names = None,
    ) -> Self:
        manifest = store.manifest
        labels = chosen_names("estimator", estimators, manifest.current_labels)
        current = [term for term in manifest.terms if term not in manifest.former_terms]
        chosen = chosen_names("term", terms, current)
        shown = chosen_summary(store, lambda: summary, where=where, estimators=labels, terms=chosen)
        if FORMER in shown:
            shown = shown.assign(n_ok=shown["n_ok"].where(~shown[FORMER]))
        if not shown["n_ok"].notnull().any():
            raise InputError(f"{store.location}: there are no results to report")
        filters = {
            "where": where,
            "estimators": estimators and ",".join(labels),
            "terms": terms and ",".join(chosen),
            "measures": ",".join(split_names(measures)),
        }
        return cls(
            store,
            summary,
            shown,
            list(filter(manifest.in_scenario, chosen_cells(manifest, where))),
            labels,
            chosen,
            chosen_measures(shown, measures),
            {flag: str(value) for flag, value in filters.items() if value},
        )

    @property
    def former_rows(self) -> int:
        return int(self.summary[FORMER].sum()) if FORMER in self.summary else 0

    def has(self, name: str, term: str | None = None) -> bool:
        cube = self.shown if term is None else self.shown.sel(term=term)
        return bool((cube[name].notnull() & cube["n_ok"].notnull()).any())

    def tables(self) -> list[tuple[str, list[str], bool]]:
        """Each table's title and measures, and whether it is open from the start."""
        own = list(own_measures(self.shown))
        main = [name for name in usual_measures(self.shown) if name not in own]
        if self.has("rejection_rate") and "rejection_rate" not in main:
            main.insert(sum(not name.startswith("n_") for name in main), "rejection_rate")
        if len(main) + len(own) <= _COLUMNS:
            main, own = main + own, []
        means = [name for name in map(str, self.shown.data_vars) if name.endswith("_mean")]
        others = {
            "Measures that resist heavy tails": _ROBUST,
            "Standard errors and intervals": _INFERENCE,
            "Diagnostics": sorted(means),
        }
        groups = [("Performance", self.measures or main, True)]
        if not self.measures:
            groups.append(("The study's own measures", own, True))
            for title, names in others.items():
                rest = [name for name in names if name not in main + own and self.has(name)]
                groups.append((title, rest, False))
        return [
            (title + ", continued" * bool(start), names[start : start + _COLUMNS], is_open)
            for title, names, is_open in groups
            for start in range(0, len(names), _COLUMNS)
        ]


def latest(manifest: Manifest) -> Manifest:
    """The manifest without what the latest scenario no longer has."""
    cells = [
        cell.model_copy(
            update={"requested": {k: n for k, n in cell.requested.items() if k not in gone}}
        )
        if (gone := cell.former_estimators)
        else cell
        for cell in manifest.cells
        if not cell.former
    ]
    used = {name: {cell.levels[name] for cell in cells} for name in manifest.factors}
    current = {
        "cells": cells,
        "factors": {k: [v for v in own if v in used[k]] for k, own in manifest.factors.items()},
        "estimators": [each for each in manifest.estimators if not each.former],
        "terms": [term for term in manifest.terms if term not in manifest.former_terms],
    }
    return manifest.model_copy(update=current)


MOST_TERMS = 3
_MAIN = ("bias", "rmse", "coverage", "rejection_rate")
_MOST_OWN = 8
_CELLS_FOR_PANELS = 80
_CELLS_FOR_ZIPPER = 2
_PIXELS_AN_INCH = 120


@dataclass(frozen=True)
class Image:
    """A figure for the report, with its title, caption and size."""

    title: str
    caption: str
    source: str
    """A data URL. An SVG shown this way runs no script, and its ids are its own."""
    width: int
    height: int

    @classmethod
    def of(cls, figure: StyledFigure, title: str) -> "Image":
        # Left in place, the layout engine would have the whole figure drawn twice.
        with styled():
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            figure.set_layout_engine(None)
        data = base64.b64encode(encode(figure, "svg")).decode()
        width, height = (round(_PIXELS_AN_INCH * side) for side in figure.get_size_inches())
        return cls(title, figure.caption, f"data:image/svg+xml;base64,{data}", width, height)


def study_images(scope: ReportScope) -> Iterator[Image]:
    """The figures of the main measures for the first few terms, and of the first's replicates."""
    manifest = scope.store.manifest
    cells = sum(bool(manifest.cells[cell].requested) for cell in scope.cells)
    kind = "line" if cells <= _CELLS_FOR_PANELS else "nested-loop"
    terms = [term for term in scope.terms if scope.has("n_ok", term)]
    for position, term in enumerate(terms[:MOST_TERMS]):
        labels = [label for label in scope.estimators if term in manifest.estimator(label).terms]
        chosen = PlotData.of(
            scope.store, scope.summary, cells=scope.cells, estimators=labels, term=term
        )
        names = scope.measures or [*_MAIN, *list(manifest.measures)[:_MOST_OWN]]
        measures = [name for name in names if scope.has(name, term)]
        for name in measures:
            selection = replace(chosen, measure_name=name)
            title = selection.display.title(selection.measure)
            yield Image.of(draw(selection, kind, caption=False), title)
        if position == 0 and scope.has("mean", term):
            yield Image.of(draw(chosen, "box", caption=False), "The estimates")
        if position == 0 and "coverage" in measures and cells <= _CELLS_FOR_ZIPPER:
            yield Image.of(draw(chosen, "zipper", caption=False), "The confidence intervals")
        if scope.has("rejection_rate", term) and (chosen.is_null or not scope.has("bias", term)):
            with suppress(InputError):  # Intervals alone give a rejection rate too.
                yield Image.of(draw(chosen, "p-values", caption=False), "The p-values")


_MOST_MESSAGES = 50


@dataclass(frozen=True)
class Judgement:
    """The outcome of a judgement; ``passed`` is None if it is open or could not be made."""

    headline: str
    passed: bool | None = None
    details: str = ""
    """The details, as HTML."""
    image: Image | None = None


def attempt(find: Callable[[], Judgement | None]) -> Judgement:
    """The result of ``find``, or why it failed, as it may if the scenario's files are gone."""
    try:
        return find() or Judgement("The stored cells hold nothing to judge.")
    except SimstudyError as error:
        return Judgement(f"This could not be judged: {error}")


def comparison_finding(comparison: Comparison, manifest: Manifest) -> Judgement:
    image = None
    if comparison.figures["ours"].notna().any():
        figure = published(comparison.figures, manifest.labels, Display.of(manifest), caption=False)
        image = Image.of(figure, "Printed against reproduced")
    details = comparison_report(comparison, "html")
    return Judgement(comparison.headline, comparison.passed, details, image)


def check_finding(result: CheckResult) -> Judgement:
    counts = Counter(outcome.verdict for outcome in result.outcomes)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
    passed = None if result.verdict == "inconclusive" else result.passed
    return Judgement(f"Expectations: {tally}.", passed, write(verdict_grid(result), "html"))


def failures(status: pd.DataFrame | None, scope: ReportScope) -> TextGrid:
    """Each estimator's messages, the commonest first, from the table of `simstudy.status`."""
    manifest = scope.store.manifest
    positions = manifest.positions()
    rows = () if status is None else zip(status.index, status["messages"], strict=True)
    found: dict[tuple[str, str, str], list[tuple[int, str]]] = {}
    for (*levels, label), messages in rows:
        named = dict(zip(manifest.factors, levels, strict=True))
        if label not in scope.estimators or not manifest.in_scenario(
            positions[cell_key(named)], label
        ):
            continue
        cell = describe(named)
        for kind, text, count, first in messages:
            example = "; ".join(filter(None, [cell, f"replicate {first}"]))
            found.setdefault((label, kind, text), []).append((count, example))
    totals = Counter({key: sum(count for count, _ in cells) for key, cells in found.items()})
    body = [
        [*key, f"{total:,}", f"{len(found[key]):,}", max(found[key])[1]]
        for key, total in totals.most_common(_MOST_MESSAGES)
    ]
    notes = ["Failed fits are left out of the measures; those that gave a warning are kept."]
    if len(totals) > len(body):
        notes.append(f"simstudy status lists {counted(len(totals) - len(body), 'rarer message')}.")
    return TextGrid(
        [["Estimator", "Fit", "Message", "Fits", "Cells", "For example"]], body, 3, notes
    )
