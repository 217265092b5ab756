"""The figures that a report shows, as images that need no other file."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass

import xarray as xr

from simstudy.present.plots.kinds import draw
from simstudy.present.plots.selection import Selection
from simstudy.present.plots.style import StyledFigure, encode, styled
from simstudy.store.reader import Store

MOST_TERMS = 3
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


def study_images(store: Store, summary: xr.Dataset) -> Iterator[Image]:
    """The main measures for the first few terms, and the replicates for the first."""
    cells = sum(bool(cell.requested) for cell in store.manifest.cells)
    kind = "line" if cells <= _CELLS_FOR_PANELS else "nested-loop"
    for position, term in enumerate(store.manifest.terms[:MOST_TERMS]):
        own = summary.sel(term=term)
        measures = [name for name in ("bias", "rmse", "coverage") if own[name].notnull().any()]
        if not measures and own["rejection_rate"].notnull().any():
            measures = ["rejection_rate"]
        for measure in measures:
            selection = Selection.of(store, summary, measure=measure, term=term)
            yield Image.of(draw(selection, kind, caption=False), selection.measure.title)
        selection = Selection.of(store, summary, term=term)
        if position == 0 and own["mean"].notnull().any():
            yield Image.of(draw(selection, "box", caption=False), "The estimates")
        if position == 0 and "coverage" in measures and cells <= _CELLS_FOR_ZIPPER:
            yield Image.of(draw(selection, "zipper", caption=False), "The confidence intervals")
