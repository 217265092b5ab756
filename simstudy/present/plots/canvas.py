"""A figure of panels: their axes, labels and scales, the legend above and the caption below."""

import math
import textwrap
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from simstudy.present.plots.panels import AxisRange, Panel, set_ticks, union
from simstudy.present.plots.style import (
    INK,
    MUTED,
    PAGE_WIDTH,
    StyledFigure,
    fitted,
    new_figure,
    set_formulas,
    spelt_out,
)

Direction = Literal["x", "y"]

LETTER = 0.066
"""The width in inches of one character of a label."""
_LINE = 0.15
_PAGE_HEIGHT = 7.5
_SMALL_PRINT = {"size": 6.5, "color": MUTED}
_SINGLE_WIDTH = 4.8
_LEAST_SHARE = 0.4
"""The least part of a scale that each panel must fill for panels to share it."""


class Canvas:
    """A figure of panels.

    ``aspect`` is a panel's height over its width, unless ``height`` gives that in inches.
    """

    def __init__(
        self,
        panels: Sequence[Panel],
        *,
        aspect: float = 0.75,
        height: float | None = None,
        wide: bool = False,
    ) -> None:
        self.panels = panels
        self.rows = max(panel.row for panel in panels) + 1
        self.columns = max(panel.column for panel in panels) + 1
        self.width = PAGE_WIDTH if wide or self.columns > 1 else _SINGLE_WIDTH
        self.panel_width = (self.width - 0.9) / self.columns - 0.15
        tallest = min(2.7, _PAGE_HEIGHT / self.rows)
        shortest = 1.9 if self.rows == 1 else 1.1
        self.panel_height = height or max(min(self.panel_width * aspect, tallest), shortest)
        self.figure = new_figure(self.width, self.panel_height * self.rows)
        grid = self.figure.add_gridspec(self.rows, self.columns)
        self.axes = {p: self.figure.add_subplot(grid[p.row, p.column]) for p in panels}
        self.limits: dict[Direction, dict[Panel, AxisRange]] = {}
        self.notes: list[str] = []
        self.foot = 0.0
        """Inches that the tick labels below the panels take, beyond one line."""
        self._keys: dict[str, dict[str, Any]] = {}
        self._labels: dict[Direction, str] = {}
        self._remarks: dict[Panel, str] = {}

    def __iter__(self) -> Iterator[tuple[Panel, Axes]]:
        return iter(self.axes.items())

    def scale(
        self,
        direction: Direction,
        needs: Mapping[Panel, AxisRange | None],
        label: str,
        *,
        log: bool = False,
    ) -> None:
        """Give each panel the range that it ``needs``, in powers of ten if ``log``."""
        limits = {panel: each.padded() for panel, each in self._shared(needs).items()}
        if log:
            limits = {panel: AxisRange(10**low, 10**high) for panel, (low, high) in limits.items()}
        inches = self.panel_width if direction == "x" else self.panel_height
        for panel, axes in self:
            axes.set(**{f"{direction}scale": "log" if log else "linear"})
            axes.set(**{f"{direction}lim": limits[panel]})
            set_ticks(getattr(axes, f"{direction}axis"), limits[panel], log=log, inches=inches)
            if all(limits[panel] != limits[other] for other, need in needs.items() if need):
                axes.set(**{f"{direction}ticks": []})
        self.limits[direction] = limits
        self.label(direction, f"{label} (log scale)" if log else label, limits)

    def label(self, direction: Direction, text: str, scales: Mapping[Panel, Hashable]) -> None:
        """Name an axis, and drop the tick labels that repeat those of the next panel."""
        self._labels[direction] = text
        at = {(panel.row, panel.column): scales[panel] for panel in self.panels}
        for panel, axes in self:
            row, column = panel.row, panel.column
            line = [
                v for (r, c), v in at.items() if (c == column if direction == "x" else r == row)
            ]
            outer = (row + 1, column) if direction == "x" else (row, column - 1)
            if outer in at and len(set(line)) == 1:
                axes.tick_params(direction, labelbottom=False, labelleft=False)

    def key(self, label: str, note: str = "", **look: Any) -> None:
        """Add an entry to the legend, and any ``note`` on it to the caption, once."""
        if note and note not in self.notes:
            self.notes.append(note)
        self._keys.setdefault(
            label, look if "hatch" in look else {"linestyle": "", "color": INK, **look}
        )

    def remark(self, panel: Panel, *phrases: str) -> None:
        """Write small print above a panel, where it hides no data."""
        self._remarks[panel] = _in_lines(list(filter(None, phrases)), self.panel_width * 1.25, "; ")

    @staticmethod
    def all_failed(axes: Axes) -> None:
        """Write "All fits failed" in a panel that has nothing to draw."""
        axes.set_facecolor("#f4f4f4")
        axes.grid(False)
        axes.text(0.5, 0.5, "All fits failed", transform=axes.transAxes, ha="center", color=MUTED)

    def finish(self, *, caption: bool) -> StyledFigure:
        """Grow the figure by margins for the legend, the axis names and the caption."""
        figure = self.figure
        notes = " ".join(self.notes)
        figure.caption = spelt_out(notes)
        lines = textwrap.wrap(notes, int((self.width - 0.2) / 0.052)) if caption else []
        below = len(lines) * 0.125 + 0.1 * bool(lines)
        legend_columns, above = self._legend_shape()
        is_alone = len(self.panels) == 1
        left, under = (0.2 * bool(self._labels.get(d) and not is_alone) for d in ("y", "x"))
        body = (
            self.rows * (self.panel_height + 0.15)
            + sum(map(self._head_row, range(self.rows)))
            + 0.35
        )
        body += self.foot
        height = above + body + under + below
        figure.set_size_inches(self.width, height)
        box = (left / self.width, (below + under) / height, 1 - left / self.width, body / height)
        figure.set_layout_engine(
            ConstrainedLayoutEngine(rect=box, h_pad=0.06, hspace=0, wspace=0.03)
        )
        self._name_axes(is_alone, box, below / height)
        if self._keys:
            figure.legend(
                [Patch(**k) if "hatch" in k else Line2D([], [], **k) for k in self._keys.values()],
                [fitted(label) for label in self._keys],
                loc="upper center",
                ncols=legend_columns,
                handlelength=2.4 if len(self._keys) > 10 else 1.6,
                handletextpad=0.5,
                columnspacing=1.4,
            )
        if lines:
            text, at = "\n".join(lines), (0.1 / self.width, 0.05 / height)
            figure.text(*at, text, fontsize=7, color=MUTED, va="bottom", linespacing=1.25)
        set_formulas(figure)
        return figure

    def _name_axes(self, is_alone: bool, box: tuple[float, ...], floor: float) -> None:
        x, y = (self._labels.get(direction, "") for direction in ("x", "y"))
        upright: dict[str, Any] = {"rotation": 90 * (len(spelt_out(y)) > 1), "ha": "center"}
        if is_alone:
            self.axes[self.panels[0]].set_xlabel(x)
            self.axes[self.panels[0]].set_ylabel(y, **upright)
            return
        left, bottom, width, height = box
        self.figure.text(
            left + width / 2, (floor + bottom) / 2, x, ha="center", va="center", size=9
        )
        self.figure.text(left * 0.6, bottom + height / 2, y, va="center", size=9, **upright)

    def _legend_shape(self) -> tuple[int, float]:
        """The legend's columns, and its height in inches."""
        widths = sorted(
            (0.42 + 0.1 * (len(self._keys) > 10) + LETTER * len(fitted(key)) for key in self._keys),
            reverse=True,
        )
        if not widths:
            return 0, 0.05
        columns = max(sum(sum(widths[: i + 1]) < self.width for i in range(len(widths))), 1)
        rows = math.ceil(len(widths) / columns)
        return math.ceil(len(widths) / rows), 0.12 + 0.17 * rows

    def _head_row(self, row: int) -> float:
        """Write the titles and remarks of a row of panels, and return their height in inches."""
        panels = [panel for panel in self.panels if panel.row == row]
        titles = [_in_lines(panel.title, self.panel_width) for panel in panels]
        remarks = [self._remarks.get(panel, "") for panel in panels]
        title_lines, remark_lines = (
            max(len(text.splitlines()) for text in texts) for texts in (titles, remarks)
        )
        for panel, title, remark in zip(panels, titles, remarks, strict=True):
            axes = self.axes[panel]
            axes.set_title(title, pad=5 + 8.5 * remark_lines, y=1)
            if remark:
                _beside(axes, remark, (1, 1), (0, 3.5), ha="right", va="bottom", **_SMALL_PRINT)
            if panel.side:
                side = _in_lines(panel.side, self.panel_height)
                _beside(axes, side, (1, 0.5), (5, 0), rotation=270, va="center", ma="center")
        return title_lines * _LINE + remark_lines * 0.12

    def _shared(self, needs: Mapping[Panel, AxisRange | None]) -> dict[Panel, AxisRange]:
        """Each panel's range: shared by all if possible, else by row, else by column, else not."""
        whole = union(needs.values()) or AxisRange(0, 1)
        groupings: list[Callable[[Panel], int]] = [
            lambda _: 0,
            lambda panel: panel.row,
            lambda panel: panel.column,
        ]
        for group in groupings:
            joint = {
                p: union(needs[q] for q in needs if group(q) == group(p)) or whole for p in needs
            }
            if all(not n or n.span >= _LEAST_SHARE * joint[p].span for p, n in needs.items()):
                return joint
        return {panel: need or whole for panel, need in needs.items()}


def _beside(
    axes: Axes, text: str, at: tuple[float, float], offset: tuple[float, float], **look: Any
) -> None:
    axes.annotate(text, at, offset, "axes fraction", "offset points", **look)


def _in_lines(phrases: Sequence[str], inches: float, joint: str = ", ") -> str:
    """The phrases wrapped into lines, broken between phrases where that is enough."""
    width = int(inches / LETTER)
    lines: list[str] = []
    for phrase in phrases:
        if lines and len(lines[-1]) + len(phrase) + 2 <= width:
            lines[-1] += joint + fitted(phrase)
        else:
            lines.append(fitted(phrase, width))
    return "\n".join(lines)
