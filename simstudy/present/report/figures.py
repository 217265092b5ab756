"""The figures that a report shows, as images that need no other file."""

import base64
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from simstudy.errors import InputError
from simstudy.present.plots.kinds.drawing import draw
from simstudy.present.plots.selection import Selection
from simstudy.present.plots.style import StyledFigure, encode, styled
from simstudy.present.report.scope import Scope

MOST_TERMS = 3
_MAIN = ("bias", "rmse", "coverage", "rejection_rate")
_MOST_OWN = 8
_CELLS_FOR_PANELS = 80
_CELLS_FOR_ZIPPER = 2
_PIXELS_AN_INCH = 120


@dataclass(frozen=True)
class Image:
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


def study_images(scope: Scope) -> Iterator[Image]:
    """The main measures for the first few terms, and the replicates for the first."""
    manifest = scope.store.manifest
    cells = sum(bool(manifest.cells[cell].requested) for cell in scope.cells)
    kind = "line" if cells <= _CELLS_FOR_PANELS else "nested-loop"
    terms = [term for term in scope.terms if scope.has("n_ok", term)]
    for position, term in enumerate(terms[:MOST_TERMS]):
        labels = [label for label in scope.estimators if term in manifest.estimator(label).terms]
        chosen = Selection.of(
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
