"""Find where a measure that is known only by simulation crosses a target.

Small pilot runs bracket the crossing and narrow it. Three full runs around it then give a line,
on scales where the curve is nearly straight, and Fieller's theorem gives the root's interval.
Every run must use fresh random numbers.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_PILOT_SHARE, _SMALLEST_PILOT = 10, 200
_MOST_EXPANSIONS, _MOST_HALVINGS, _MOST_FITS = 12, 30, 5
_CLEAR = 3
"""The standard errors by which two pilot runs must differ to show a direction."""
_WINDOW = 6
"""The final runs lie this many of their standard errors either side of the target."""


class MeasureReading(NamedTuple):
    """A measure's value and MCSE, from ``used`` replicates."""

    value: float
    mcse: float
    used: int


class SearchPoint(NamedTuple):
    """A reading at ``x``, as its distance ``y`` from the target on the straightened scale."""

    x: float
    y: float
    se: float


class Crossing(NamedTuple):
    """Where a measure crosses its target, with an interval, and whether it rises with x there."""

    x: float
    lower: float
    upper: float
    rising: bool


class NoCrossing(Exception):
    """Why the search ended without an answer."""


@dataclass
class RootSearch:
    """A search for the x at which a simulated measure crosses its target.

    Attributes
    ----------
    read
        From x and a number of replicates to the measure, or None where x is impossible.
    kind
        The measure's kind in the catalogue.
    limits
        The range of x to search.
    step
        If not None, x is a multiple of it.
    """

    read: Callable[[float, int], MeasureReading | None]
    kind: str
    target: float
    replicates: int
    limits: tuple[float, float]
    step: float | None = None
    level: float = 0.95
    readings: list[tuple[float, MeasureReading]] = field(default_factory=list, init=False)
    _logarithmic: bool = field(default=False, init=False)

    def run(self, low: float, high: float) -> Crossing:
        """Search outwards from two different values of x."""
        self._logarithmic = low > 0
        left, right = self._narrow(*self._bracket(low, high))
        slope = (right.y - left.y) / (self._to_scale(right.x) - self._to_scale(left.x))
        centre = self._to_scale(left.x) - left.y / slope
        se = min(left.se, right.se) * math.sqrt(self._pilot_size / self.replicates)
        width = self._to_scale(right.x) - self._to_scale(left.x)
        reach = max(_WINDOW * se / abs(slope), width / 100)
        for _ in range(_MOST_FITS):
            points = self._window(centre, reach)
            crossing = self._fit(points)
            if crossing and points[0].x <= crossing.x <= points[-1].x:
                return crossing
            if crossing:
                centre += np.clip(self._to_scale(crossing.x) - centre, -4 * reach, 4 * reach)
            else:
                reach *= 2
        raise NoCrossing("is too flat or too noisy near the target; raise the replicates")

    @property
    def _pilot_size(self) -> int:
        return min(self.replicates, max(self.replicates // _PILOT_SHARE, _SMALLEST_PILOT))

    def _to_scale(self, x: float) -> float:
        return math.log(x) if self._logarithmic else x

    def _from_scale(self, position: float) -> float:
        return math.exp(min(position, 700)) if self._logarithmic else position

    def _allowed(self, x: float) -> float:
        """The nearest value on the steps and within the limits."""
        low, high = self.limits
        if step := self.step:
            steps = np.clip(
                round(x / step), np.ceil(low / step - 1e-9), np.floor(high / step + 1e-9)
            )
            return float(f"{steps * step:.12g}")
        return min(max(float(f"{x:.9g}"), low), high)

    def _point(self, x: float, replicates: int) -> SearchPoint | None:
        reading = self.read(x, replicates)
        if reading is None or not math.isfinite(reading.value + reading.mcse):
            return None
        self.readings.append((x, reading))
        value, mcse, count = reading
        if self.kind == "proportion":
            share = min(max(value, 0.5 / count), 1 - 0.5 / count)
            probit = float(ndtri(share))
            se = math.sqrt(2 * math.pi * share * (1 - share) / count) * math.exp(probit**2 / 2)
            return SearchPoint(x, probit - float(ndtri(self.target)), se)
        if self.kind == "positive":
            return (
                SearchPoint(x, math.log(value / self.target), mcse / value) if value > 0 else None
            )
        return SearchPoint(x, value - self.target, mcse)

    def _bracket(self, low: float, high: float) -> tuple[SearchPoint, SearchPoint]:
        """Neighbours on either side of the target, stepping out in the promising direction."""
        ends = [self._allowed(low), self._allowed(high)]
        points = [point for x in sorted(set(ends)) if (point := self._point(x, self._pilot_size))]
        if not points:
            raise NoCrossing(f"has no value at {low:g} or {high:g}")
        walls: dict[int, float] = {}
        for _ in range(_MOST_EXPANSIONS + 1):
            for left, right in zip(points[-2::-1], points[:0:-1], strict=True):
                if left.y * right.y <= 0 and left.y != right.y:
                    return left, right
            first, last = points[0], points[-1]
            clear = abs(last.y - first.y) > _CLEAR * math.hypot(first.se, last.se)
            for side in [1 if abs(last.y) < abs(first.y) else -1] if clear else [1, -1]:
                self._expand(points, side, walls, high - low)
        x, nearest = min(self.readings, key=lambda each: abs(each[1].value - self.target))
        raise NoCrossing(
            f"does not cross {self.target:g} from {points[0].x:.6g} to {points[-1].x:.6g}; "
            f"the nearest is {nearest.value:.3g}, at {x:.6g}"
        )

    def _expand(
        self, points: list[SearchPoint], side: int, walls: dict[int, float], span: float
    ) -> None:
        """Add a point beyond one end, or half way to a value that was found impossible."""
        end = points[-1 if side > 0 else 0].x
        if side in walls:
            x = (end + walls[side]) / 2
        elif self._logarithmic:
            x = end * 2.0**side
        else:
            x = end + side * max(points[-1].x - points[0].x, span)
        if (x := self._allowed(x)) in (end, walls.get(side)):
            return
        if point := self._point(x, self._pilot_size):
            points.insert(len(points) if side > 0 else 0, point)
        else:
            walls[side] = x

    def _narrow(self, left: SearchPoint, right: SearchPoint) -> tuple[SearchPoint, SearchPoint]:
        """Bisect for as long as the ends' difference stands well clear of their noise."""
        for _ in range(_MOST_HALVINGS):
            if abs(right.y - left.y) <= 4 * _CLEAR * min(left.se, right.se):
                break
            x = self._allowed(
                self._from_scale((self._to_scale(left.x) + self._to_scale(right.x)) / 2)
            )
            if x in (left.x, right.x) or not (middle := self._point(x, self._pilot_size)):
                break
            left, right = (middle, right) if middle.y * left.y > 0 else (left, middle)
        return left, right

    def _window(self, centre: float, reach: float) -> list[SearchPoint]:
        low, middle, high = (self._from_scale(centre + side * reach) for side in (-1, 0, 1))
        middle, step = self._allowed(middle), self.step or 0
        low, high = self._allowed(min(low, middle - step)), self._allowed(max(high, middle + step))
        found = (
            self._point(x, self.replicates)
            for x in (low, middle, high)
            if x > 0 or not self._logarithmic
        )
        return [point for point in found if point]

    def _fit(self, points: list[SearchPoint]) -> Crossing | None:
        """The root of the weighted line, or None if its slope could be zero."""
        if len({point.x for point in points}) < 2:
            return None
        at = np.array([self._to_scale(point.x) for point in points])
        y = np.array([point.y for point in points])
        weights = np.maximum([point.se for point in points], 1e-9 * np.abs(y).max() + 1e-100) ** -2
        centre, height = np.average(at, weights=weights), np.average(y, weights=weights)
        spread = weights @ (at - centre) ** 2
        slope = weights @ ((at - centre) * y) / spread
        # Curvature shows as lack of fit, and widens the interval.
        lack_of_fit = weights @ (y - height - slope * (at - centre)) ** 2
        critical = ndtri((1 + self.level) / 2) ** 2 * max(1, lack_of_fit)
        lead = slope**2 - critical / spread
        # Several windows may be tried, so the slope must be plainer than the level alone asks.
        if lead <= 0 or slope**2 * spread < _CLEAR**2:
            return None
        half = math.sqrt(critical * (lead / weights.sum() + height**2 / spread))
        offsets = -height / slope, (-height * slope - half) / lead, (half - height * slope) / lead
        x, lower, upper = (self._from_scale(centre + offset) for offset in offsets)
        return Crossing(x, lower, upper, bool(slope > 0))
