"""A figure's panels, and axis ranges that a few wild values cannot stretch."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from simstudy.numerics.arrays import Floats
from simstudy.present.plots.selection import PlotData, PlotPoint, Series
from simstudy.scenario.measure_names import Measure
from simstudy.store.manifest import Level

_ESTIMATOR = "estimator"
_MOST_ROWS = 6
"""The most rows of panels, one for each cell, when each estimator has a column."""
Key = tuple[Level, ...]


@dataclass(eq=False)
class Panel:
    """A panel's series and place. The phrases of ``title`` go above it, and ``side`` right."""

    series: list[Series]
    row: int = 0
    column: int = 0
    title: list[str] = field(default_factory=list)
    side: list[str] = field(default_factory=list)


def arrange(
    selection: PlotData,
    series: Iterable[Series],
    *,
    inside: str | None = None,
    per_estimator: bool = False,
    most: int = 36,
    most_columns: int = 4,
) -> list[Panel]:
    """A panel for each combination of the factors other than ``inside``, up to ``most`` panels.

    A full crossing is a table of panels labelled at its margins. Any other is wrapped in rows, so
    that no panel is empty.
    """
    order: dict[str, Sequence[Level]] = {
        name: levels for name, levels in selection.factors.items() if name != inside
    }
    if per_estimator:
        order[_ESTIMATOR] = selection.estimators
    groups: dict[Key, list[Series]] = {}
    for cell, label in series:
        levels = {**selection.levels(cell), _ESTIMATOR: label}
        groups.setdefault(tuple(levels[name] for name in order), []).append((cell, label))
    ranks = [{level: i for i, level in enumerate(levels)} for levels in order.values()]
    keys = sorted(groups, key=lambda key: [r[v] for r, v in zip(ranks, key, strict=True)])
    names = list(order)
    if per_estimator:
        most = min(max(_MOST_ROWS * len({key[-1] for key in keys}), 12), most)
    keys = thinned(keys, len(names) - per_estimator, most)
    panels = [Panel(groups[key]) for key in keys]
    # A factor with one level left is named once, in the caption.
    named = [i for i, n in enumerate(names) if n == _ESTIMATOR or len(_distinct(keys, [i])) > 1]
    names, keys = [names[i] for i in named], [_part(key, named) for key in keys]
    across = _column_factors(keys, names, selection.columns, most_columns)
    if across is None:
        return wrapped(panels, [phrases(selection, names, key) for key in keys], most_columns)
    down = [i for i in range(len(names)) if i not in across]
    rows, columns = _distinct(keys, down), _distinct(keys, across)
    for panel, key in zip(panels, keys, strict=True):
        panel.row, panel.column = rows.index(_part(key, down)), columns.index(_part(key, across))
        if panel.row == 0:
            panel.title = phrases(selection, [names[i] for i in across], columns[panel.column])
        if panel.column == len(columns) - 1:
            panel.side = phrases(selection, [names[i] for i in down], rows[panel.row])
    return panels


def wrapped(panels: list[Panel], titles: Sequence[list[str]], most_columns: int) -> list[Panel]:
    """Set panels in rows of even length, each under its own title."""
    columns = math.ceil(len(panels) / math.ceil(len(panels) / most_columns))
    if len(panels) == 4:
        columns = min(columns, 2)
    for position, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        panel.row, panel.column = divmod(position, columns)
        panel.title = title
    return panels


def phrases(selection: PlotData, names: Sequence[str], key: Key) -> list[str]:
    """The phrases that name a panel's levels. A level that the user named needs no factor."""
    return [
        selection.level(name, level)
        if name == _ESTIMATOR or selection.display.level_name(name, level) is not None
        else f"{selection.name(name)} = {selection.level(name, level)}"
        for name, level in zip(names, key, strict=True)
    ]


def thinned(keys: list[Key], factors: int, most: int) -> list[Key]:
    """At most ``most`` keys, by dropping levels of their first ``factors`` parts.

    Middle levels go first, so that what remains is a crossing of the design's extremes.
    """
    while len(keys) > most and factors:
        levels = [_distinct(keys, [i]) for i in range(factors)]
        widest = max(range(factors), key=lambda i: len(levels[i]))
        if (count := len(levels[widest])) == 1:
            break
        target = max(min(count - 1, max(most, count * 3 // 4)), 1)
        kept = {levels[widest][i * (count - 1) // max(target - 1, 1)] for i in range(target)}
        keys = [key for key in keys if (key[widest],) in kept]
    return keys


def _part(key: Key, positions: Sequence[int]) -> Key:
    return tuple(key[i] for i in positions)


def _distinct(keys: Sequence[Key], positions: Sequence[int]) -> list[Key]:
    return list(dict.fromkeys(_part(key, positions) for key in keys))


def _column_factors(
    keys: Sequence[Key], names: Sequence[str], wanted: str | None, most_columns: int
) -> Sequence[int] | None:
    """The positions of the factors that run across, or None if the panels do not form a table."""
    every = range(len(names))
    varying = [i for i in every if len(_distinct(keys, [i])) > 1]
    options: list[Sequence[int]]
    if wanted in names:
        options, most_columns = [[names.index(wanted)]], 8
    elif len(varying) < 2:
        return None
    elif _ESTIMATOR in names and every[-1] in varying:
        options, most_columns = [[every[-1]]], 6
    else:
        options = [[i] for i in varying[::-1]]
        options += list(itertools.combinations(varying, 2))[::-1]

    def fits(across: Sequence[int]) -> bool:
        columns = len(_distinct(keys, across))
        rows = len(_distinct(keys, [i for i in every if i not in across]))
        return columns <= most_columns and rows * columns == len(keys)

    square = math.sqrt(len(keys))
    return min(
        filter(fits, options),
        key=lambda across: abs(len(_distinct(keys, across)) - square - 0.1),
        default=None,
    )


_RATIO_FOR_LOG = 20
_WIDEST_SAMPLE = 5
"""The widest sample that an axis shows in full, in units of the typical sample's span."""


class AxisRange(NamedTuple):
    """The lowest and the highest value of an axis."""

    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def holds(self, values: Floats) -> np.ndarray:
        return (values >= self.low) & (values <= self.high)

    def padded(self, below: float = 0.07, above: float = 0.07) -> "AxisRange":
        size = max(abs(self.low), abs(self.high))
        span = self.span if self.span > 1e-12 * size else size or 1.0
        return AxisRange(self.low - below * span, self.high + above * span)


def spanning(values: Iterable[float]) -> AxisRange | None:
    finite = [value for value in values if math.isfinite(value)]
    return AxisRange(min(finite), max(finite)) if finite else None


def union(ranges: Iterable[AxisRange | None]) -> AxisRange | None:
    return spanning(end for each in ranges if each for end in each)


def bulk(
    samples: Iterable[Floats], *, include: Iterable[float] = (), reach: float = 2
) -> AxisRange | None:
    """The range of the values within ``reach`` interquartile ranges of their sample's quartiles.

    A sample far wider than the others is cut, so that it does not flatten them.
    """
    parts = []
    for values in samples:
        if len(values := values[np.isfinite(values)]):
            first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
            fence = reach * (third - first)
            low, high = max(values.min(), first - fence), min(values.max(), third + fence)
            parts.append((float(median), AxisRange(float(low), float(high))))
    spans = [part.span for _, part in parts if part.span]
    widest = _WIDEST_SAMPLE * float(np.median(spans)) if spans else 0.0
    cut = [AxisRange(max(low, at - widest), min(high, at + widest)) for at, (low, high) in parts]
    return union([*cut, spanning(include)]) if cut else None


@dataclass(frozen=True)
class MeasureScale:
    """The axis of a measure. Stable values always fit; unstable ones only within ``window``."""

    log: bool
    window: AxisRange

    @classmethod
    def of(cls, measure: Measure, points: Iterable[PlotPoint]) -> "MeasureScale":
        finite = [point for point in points if math.isfinite(point.value)]
        stable = spanning(point.value for point in finite if not point.unstable)
        if not finite:
            return cls(False, AxisRange(0, 1))
        if stable is None:
            stable = bulk([np.array([point.value for point in finite])]) or AxisRange(0, 1)
        if measure.kind == "positive" and all(point.value > 0 for point in finite):
            window = AxisRange(0, stable.high * 100)
            shown = [point.value for point in finite if point.value <= window.high]
            return cls(max(shown) > _RATIO_FOR_LOG * min(shown), window)
        reach = 2 * max(stable.span, abs(stable.low), abs(stable.high))
        return cls(False, AxisRange(stable.low - reach, stable.high + reach))

    def range(self, points: Iterable[PlotPoint], include: Sequence[float] = ()) -> AxisRange | None:
        """The range that an axis needs for these points; in powers of ten if logarithmic."""
        ends = list(include)
        for point in points:
            if self.window.low <= point.value <= self.window.high:
                margin = min(point.margin, point.value / 2) if self.log else point.margin
                ends += [point.value - margin, point.value + margin, point.ideal]
                ends += [point.ideal - 1.96 * point.noise, point.ideal + 1.96 * point.noise]
        if len(ends) == len(include):
            return None
        return spanning([math.log10(end) for end in ends if end > 0] if self.log else ends)


def set_ticks(axis: Axis, limits: AxisRange, *, log: bool, inches: float) -> None:
    """Give an axis as many ticks as fit, with plain numbers for labels."""
    is_x = axis.axis_name == "x"  # type: ignore[attr-defined]
    digits = max(len(_tick_text(float(f"{end:.2g}"))) for end in limits) + 1
    count = int(np.clip(inches / (0.085 * digits + 0.08 if is_x else 0.25), 2, 7))
    locator = MaxNLocator(count, steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)
    if log and (decades := math.log10(limits.high / limits.low)) > 0.8:
        steps = next((s for s in ((1, 2, 5), (1, 3)) if decades * len(s) <= count + 1), (1,))
        axis.set_major_locator(LogLocator(subs=steps, numticks=count + 1 if steps == (1,) else 99))
    axis.set_minor_locator(NullLocator())
    noise = 0 if log else 1e-9 * limits.span
    axis.set_major_formatter(FuncFormatter(lambda v, _: _tick_text(v if abs(v) > noise else 0)))


def _tick_text(value: float) -> str:
    text = f"{value:.13g}" if abs(value) < 1e7 else f"{value:.4g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")
