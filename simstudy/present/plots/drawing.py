"""The kinds of plot of a study's results, and the notes that they all share."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from simstudy.analysis.summary.catalogue import unpaired_note
from simstudy.analysis.summary.cube import own_measures
from simstudy.analysis.summary.defining import reference_estimator
from simstudy.errors import InputError
from simstudy.present.plots import distributions, replicates
from simstudy.present.plots.canvas import Canvas
from simstudy.present.plots.distributions import p_values, zipper
from simstudy.present.plots.heatmap import heatmap
from simstudy.present.plots.lines import line, lollipop, nested_loop
from simstudy.present.plots.marks import labels_in
from simstudy.present.plots.panels import phrases
from simstudy.present.plots.selection import PlotData, Series
from simstudy.present.plots.style import StyledFigure, fitted, styled, with_stand_ins
from simstudy.scenario.measure_names import FORMER, UNPAIRED

Kind = Callable[[PlotData], Canvas]

OF_A_MEASURE: dict[str, Kind] = {
    "line": line,
    "lollipop": lollipop,
    "heatmap": heatmap,
    "nested-loop": nested_loop,
}
OF_REPLICATES: dict[str, Kind] = {
    "zipper": zipper,
    "box": distributions.box,
    "violin": distributions.violin,
    "ridgeline": distributions.ridgeline,
    "qq": replicates.qq,
    "pairs": replicates.pairs,
    "se": replicates.standard_errors,
    "length-ratio": replicates.length_ratio,
    "p-values": p_values,
}
KINDS = OF_A_MEASURE | OF_REPLICATES
# Each with a measure that only an estimator fit to be its reference has.
_AGAINST_REFERENCE = {"pairs": "mean", "length-ratio": "median_ci_length"}


def draw(selection: PlotData, kind: str, *, caption: bool = True) -> StyledFigure:
    if selection.entries and kind != "line":
        entry = selection.entries[0]
        raise InputError(
            f"only a line plot shows a list; for a {kind} plot, name one entry: {entry}"
        )
    if kind in _AGAINST_REFERENCE:
        selection = _with_usable_reference(selection, _AGAINST_REFERENCE[kind])
    with styled():
        canvas = KINDS[kind](selection)
        canvas.notes = [
            *_constants_note(selection, canvas),
            *canvas.notes,
            *_omissions(selection, canvas, kind),
        ]
        return canvas.finish(caption=caption)


def _with_usable_reference(selection: PlotData, measure: str) -> PlotData:
    """The selection with another reference estimator, if the study's lacks what is compared."""
    if selection.reference != reference_estimator(selection.store):
        return selection
    values = selection.summary[measure].sel(term=selection.term)
    labels = [selection.reference, *selection.estimators]
    usable = (label for label in labels if values.sel(estimator=label).notnull().any())
    return replace(selection, reference=next(usable, selection.reference))


def _constants_note(selection: PlotData, canvas: Canvas) -> list[str]:
    """The caption's sentence on what is the same throughout the figure."""
    cells = {cell for panel in canvas.panels for cell, _ in panel.series}
    levels = {name: selection.levels_of(name, cells) for name in selection.store.manifest.factors}
    fixed = {name: used[0] for name, used in levels.items() if len(used) == 1}
    parts = phrases(selection, list(fixed), tuple(fixed.values()))
    if len(selection.store.manifest.terms) > 1:
        parts.insert(0, f"term {selection.name(selection.term)}")
    return [f"For {', '.join(map(fitted, parts))}."] if parts else []


def _omissions(selection: PlotData, canvas: Canvas, kind: str) -> list[str]:
    shown = [key for panel in canvas.panels for key in panel.series]
    cells, labels = {cell for cell, _ in shown}, {label for _, label in shown}
    if kind in _AGAINST_REFERENCE:
        labels.add(selection.reference)
    notes = []
    if any(len(set(limits.values())) > 1 for limits in canvas.limits.values()):
        notes.append("The panels' scales differ.")
    if len(cells) < len(selection.cells):
        notes.append(f"{len(cells):,} of the {len(selection.cells):,} cells are shown.")
    if absent := [
        fitted(selection.name(label)) for label in selection.estimators if label not in labels
    ]:
        notes.append(f"There is nothing to show for {', '.join(absent)}.")
    counts = zip(*(selection.counts(name, shown) for name in ("n_failed", "n_ok")), strict=True)
    if worst := max((failed / (failed + ok) for failed, ok in counts if ok), default=0):
        notes.append(f"Some fits failed: up to {100 * worst:.3g}% in a cell.")
    if kind in OF_REPLICATES and selection.is_cut_short:
        notes.append(f"The first {selection.most_replicates:,} replicates are used.")
    return [
        *notes,
        *(_measure_notes(selection, shown) if kind in OF_A_MEASURE else ()),
        *_former(selection),
    ]


def _measure_notes(selection: PlotData, shown: list[Series]) -> Iterator[str]:
    measure = selection.measure
    if (
        measure.name in own_measures(selection.summary)
        and measure.name not in selection.display.names
        and not selection.entries
    ):
        yield f"{measure.name} is {fitted(measure.meaning)}."
    yield from map(with_stand_ins, selection.display.scale_notes(measure))
    if measure.uses_reference:
        reference = selection.name(selection.summary.attrs["reference"])
        yield f"The reference estimator is {fitted(reference)}."
    if (unpaired := measure.name + UNPAIRED) in selection.summary and (
        most := max(selection.counts(unpaired, shown), default=0)
    ):
        yield unpaired_note(most)
    if labels := labels_in(selection, selection.without_variance.intersection(shown)):
        names = ", ".join(fitted(selection.name(label)) for label in labels)
        yield f"Theory gives no finite variance to {names}, in some or all of these cells."


def _former(selection: PlotData) -> Iterator[str]:
    manifest = selection.store.manifest
    labels = [label for label in selection.estimators if manifest.estimator(label).former]
    if labels or not manifest.in_scenario(selection.cells[0], term=selection.term):
        names = ", ".join(fitted(selection.name(label)) for label in labels)
        yield f"Not in the latest scenario: {names or 'these results'}."
    elif FORMER in selection.summary:
        yield "Results that the latest scenario no longer has are left out."
