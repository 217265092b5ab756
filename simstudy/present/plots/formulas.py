"""Mathematics in a figure's labels.

Matplotlib is told to take all text as it stands, since labels may hold dollar signs. While a figure
is laid out, each formula is a run of one private character, as long as the formula looks. At the
end only the labels that hold such a run are set as mathematics.
"""

import re

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from simstudy.present.writing.mathematics import pieces_of, spelt

_FIRST, _LAST = 0xF0000, 0xFFFFD
_RUN = re.compile(f"([{chr(_FIRST)}-{chr(_LAST)}])(?:\n?\\1)*")
_formulas: dict[str, str] = {}
"""By the character that stands for each."""


def with_stand_ins(text: str) -> str:
    """A formula that matplotlib cannot set is spelt out."""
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
