"""Axis ranges that a few wild values cannot stretch."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from simstudy.analysis.summary.catalogue import Measure
from simstudy.numerics.arrays import Floats
from simstudy.present.plots.selection import Point

_RATIO_FOR_LOG = 20
_WIDEST_SAMPLE = 5
"""In units of the typical sample's span."""


class Range(NamedTuple):
    low: float
    high: float

    @property
    def span(self) -> float:
        return self.high - self.low

    def holds(self, values: Floats) -> np.ndarray:
        return (values >= self.low) & (values <= self.high)

    def padded(self, below: float = 0.07, above: float = 0.07) -> "Range":
        size = max(abs(self.low), abs(self.high))
        span = self.span if self.span > 1e-12 * size else size or 1.0
        return Range(self.low - below * span, self.high + above * span)


def spanning(values: Iterable[float]) -> Range | None:
    finite = [value for value in values if math.isfinite(value)]
    return Range(min(finite), max(finite)) if finite else None


def union(ranges: Iterable[Range | None]) -> Range | None:
    return spanning(end for each in ranges if each for end in each)


def bulk(
    samples: Iterable[Floats], *, include: Iterable[float] = (), reach: float = 2
) -> Range | None:
    """The range of the values within ``reach`` interquartile ranges of their sample's quartiles.

    A sample far wider than the others is cut, so that it does not flatten them.
    """
    parts = []
    for values in samples:
        if len(values := values[np.isfinite(values)]):
            first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
            fence = reach * (third - first)
            low, high = max(values.min(), first - fence), min(values.max(), third + fence)
            parts.append((float(median), Range(float(low), float(high))))
    spans = [part.span for _, part in parts if part.span]
    widest = _WIDEST_SAMPLE * float(np.median(spans)) if spans else 0.0
    cut = [Range(max(low, at - widest), min(high, at + widest)) for at, (low, high) in parts]
    return union([*cut, spanning(include)]) if cut else None


@dataclass(frozen=True)
class MeasureScale:
    """The axis of a measure. Stable values always fit; unstable ones only within ``window``."""

    log: bool
    window: Range

    @classmethod
    def of(cls, measure: Measure, points: Iterable[Point]) -> "MeasureScale":
        finite = [point for point in points if math.isfinite(point.value)]
        stable = spanning(point.value for point in finite if not point.unstable)
        if not finite:
            return cls(False, Range(0, 1))
        if stable is None:
            stable = bulk([np.array([point.value for point in finite])]) or Range(0, 1)
        if measure.kind == "positive" and all(point.value > 0 for point in finite):
            window = Range(0, stable.high * 100)
            shown = [point.value for point in finite if point.value <= window.high]
            return cls(max(shown) > _RATIO_FOR_LOG * min(shown), window)
        reach = 2 * max(stable.span, abs(stable.low), abs(stable.high))
        return cls(False, Range(stable.low - reach, stable.high + reach))

    def range(self, points: Iterable[Point], include: Sequence[float] = ()) -> Range | None:
        """What an axis needs for these points; in powers of ten if it is logarithmic."""
        ends = list(include)
        for point in points:
            if self.window.low <= point.value <= self.window.high:
                margin = min(point.margin, point.value / 2) if self.log else point.margin
                ends += [point.value - margin, point.value + margin, point.ideal]
                ends += [point.ideal - 1.96 * point.noise, point.ideal + 1.96 * point.noise]
        if len(ends) == len(include):
            return None
        return spanning([math.log10(end) for end in ends if end > 0] if self.log else ends)


def set_ticks(axis: Axis, limits: Range, *, log: bool, inches: float) -> None:
    """As many ticks as fit, with plain numbers for labels."""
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
