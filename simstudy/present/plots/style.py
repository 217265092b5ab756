"""The look of every figure, its mathematics and its saving, without pyplot's global state."""

import io
import os
import re
import textwrap
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.rcsetup import cycler
from matplotlib.text import Text

from simstudy.errors import InputError
from simstudy.files.text import write_file
from simstudy.present.writing.markup import pieces_of, spelt

# Mathematics in a figure's labels.
#
# Matplotlib is told to take all text as it stands, since labels may hold dollar signs. While a
# figure is laid out, each formula is a run of one private character, as long as the formula looks.
# At the end only the labels that hold such a run are set as mathematics.

_FIRST, _LAST = 0xF0000, 0xFFFFD
_RUN = re.compile(f"([{chr(_FIRST)}-{chr(_LAST)}])(?:\n?\\1)*")
_formulas: dict[str, str] = {}
"""The formulas in labels, by the private character that stands for each."""


def with_stand_ins(text: str) -> str:
    """Text with placeholders for its formulas. One that matplotlib cannot set is spelt out."""
    return "".join(_stand_in(piece) if is_math else piece for piece, is_math in pieces_of(text))


def is_stand_in(character: str) -> bool:
    return character in _formulas


def spelt_out(text: str) -> str:
    return _RUN.sub(lambda run: spelt(_formulas.get(run[1], "")), text)


def set_formulas(figure: Figure) -> None:
    if not _formulas:
        return
    for axis in (axis for axes in figure.axes for axis in _axes_of(axes)):
        labels = [label.get_text() for label in axis.get_majorticklabels()]
        if any(map(_RUN.search, labels)):
            axis.set_ticks(axis.get_majorticklocs(), list(map(_typeset, labels)), parse_math=True)
    for text in figure.findobj(Text):
        if _RUN.search(text.get_text()):
            text.set(text=_typeset(text.get_text()), parse_math=True)


def _axes_of(axes: Axes) -> list[Axis]:
    return [axis for each in (axes, *axes.child_axes) for axis in (each.xaxis, each.yaxis)]


def _typeset(text: str) -> str:
    return _RUN.sub(lambda run: f"${_formulas.get(run[1], ' ')}$", text.replace("$", r"\$"))


def _stand_in(formula: str) -> str:
    character = next((key for key, known in _formulas.items() if known == formula), None)
    if character is None:
        try:
            MathTextParser("path").parse(f"${formula}$")
        except (ValueError, RecursionError):
            return spelt(formula)
        _formulas[character := chr(_FIRST + len(_formulas))] = formula
    return character * max(len(spelt(formula)), 1)


PAGE_WIDTH = 7.0
"""The width in inches of a journal's two columns."""
INK, MUTED, FAINT = "#222222", "#666666", "#e8e8e8"
FORMATS = ("png", "svg", "pdf")
REFERENCE_LINE: dict[str, Any] = {"color": INK, "linewidth": 0.7, "linestyle": (0, (4, 3))}

# Neighbours in this order also differ in lightness, so a few of them survive a grey print.
_COLOURS = [sns.color_palette("colorblind").as_hex()[i] for i in (0, 1, 2, 4, 3, 9, 5, 7, 6, 8)]
# Triangles and crosses are kept for values off the scale and for failures.
_MARKERS = "osDPphd*8"
_SHADES = ((1, 0), (0.55, 0), (0.6, 1), (0.3, 0))
_LINES = ("-", (0, (3, 1.2)), (0, (5, 1, 1, 1)), (0, (3, 1, 1, 1, 1, 1)))
_HATCHES = ("", "/////", ".....", "xxxxx")
_LONGEST_LABEL = 60

_SETTINGS: dict[Any, Any] = {
    **sns.axes_style("ticks"),
    "font.family": ["DejaVu Sans"],
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 9,
    "xtick.labelsize": 7.5,
    "ytick.labelsize": 7.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "text.color": INK,
    "axes.edgecolor": MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=_COLOURS),
    "axes.formatter.useoffset": False,
    "grid.color": FAINT,
    "grid.linewidth": 0.6,
    "hatch.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    **{f"{axis}tick.major.size": 2.5 for axis in "xy"},
    **{f"{axis}tick.major.width": 0.6 for axis in "xy"},
    # A label with dollar signs is text, not mathematics.
    "text.parse_math": False,
    "text.usetex": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "savefig.dpi": 200,
    "savefig.bbox": "standard",
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "simstudy",
}
del _SETTINGS["image.cmap"]
# Without dates, the same figure is the same file.
_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": {"CreationDate": None},
}


def styled() -> AbstractContextManager[None]:
    """The context in which to build a figure."""
    return matplotlib.rc_context(_SETTINGS)


class StyledFigure(Figure):
    """A figure that keeps its style when it is drawn later, and shows itself in a notebook."""

    caption = ""
    """What a reader needs to know about the marks and about what is left out."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *args: Any, **options: Any) -> None:
        with styled():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        return encode(self, "png", dpi=120)


def new_figure(width: float, height: float) -> StyledFigure:
    """An empty figure of this many inches. Call it, and draw on it, within `styled`."""
    return StyledFigure(figsize=(width, height), layout="constrained")


def colour(position: int) -> str:
    """The colour of the estimator at this position in its study.

    After every ten the hues come round again, in another shade and with another line and hatching.
    """
    hue = to_rgb(_COLOURS[position % len(_COLOURS)])
    weight, towards = _SHADES[_round(position)]
    red, green, blue = (weight * part + (1 - weight) * towards for part in hue)
    return to_hex((red, green, blue))


def line_style(position: int) -> Any:
    return _LINES[_round(position)]


def hatch(position: int) -> str:
    return _HATCHES[_round(position)]


def _round(position: int) -> int:
    return position // len(_COLOURS) % len(_SHADES)


def marker(position: int) -> str:
    return _MARKERS[position % len(_MARKERS)]


def fitted(text: object, width: int = _LONGEST_LABEL) -> str:
    """A user's label in lines of at most ``width`` characters, cut short if it is very long."""
    line = "".join(each if each.isprintable() or is_stand_in(each) else " " for each in str(text))
    if len(line) > _LONGEST_LABEL:
        line = f"{line[: _LONGEST_LABEL - 16]}…{line[-15:]}"
    return textwrap.fill(line, max(width, 4))


def file_format(path: str | os.PathLike[str]) -> str:
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(f"{os.fspath(path)}: a figure's name must end in .png, .svg or .pdf")
    return suffix


def encode(figure: Figure, format: str, **options: Any) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=format, metadata=_METADATA[format], **options)
    return buffer.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a figure in the format that its name ends in."""
    write_file(path, encode(figure, file_format(path)))
