"""Measures that are written as expressions, and their Monte Carlo standard errors.

A measure is a function of statistics, so by the delta method each replicate's term in its error
is the sum of its terms in theirs, weighted by the function's slopes. A statistic inside another,
as the mean in ``mean(abs(estimate - mean(estimate)))``, adds its terms by the chain rule.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from simstudy.analysis.measures.sample import Chunks, Edge, ReplicateSample, resized
from simstudy.analysis.measures.standard import rejections
from simstudy.analysis.statistics.influence import StatisticValue, fit
from simstudy.analysis.statistics.moments import accumulate
from simstudy.errors import InputError
from simstudy.language.calls.registry import FUNCTIONS
from simstudy.language.compiler import NamedLevel
from simstudy.language.syntax import Call, Name
from simstudy.numerics import arrays
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.measures import (
    DEVIATION,
    STANDARD,
    CompiledMeasure,
    Definitions,
    Replicated,
    ResultSource,
    Statistic,
    compile_measure,
    covering,
    parts,
)
from simstudy.store.replicates import FAILED, WARNED


class ResultsByName(Replicated):
    """The `Replicated` context for one piece of the sample of ``term``."""

    def __init__(
        self,
        sample: ReplicateSample,
        term: str,
        level: float,
        statistics: Mapping[Statistic, float],
    ) -> None:
        self.sample, self.term, self.level, self.statistics = sample, term, level, statistics
        self._latest: tuple[object, list[Floats]] = (None, [])

    def has_run(self) -> Booleans:
        return ~np.isnan(self.sample.outcomes())

    def result(self, name: str, source: ResultSource) -> Floats:
        sample = self._sample(source)
        return self._row(None if sample is None else _result(name, sample, self.level))

    def diagnostic(self, name: str, source: ResultSource) -> Floats:
        sample = self._sample(source)
        return self._row(None if sample is None else sample.diagnostics.get(name))

    def operands(self, statistic: Statistic) -> list[Floats]:
        """Its operands, each NaN wherever the statistic leaves a replicate out."""
        key = statistic, *(self.statistics[inner] for inner in statistic.inner)
        if self._latest[0] != key:
            self._latest = key, self._operands(statistic)
        return self._latest[1]

    def edges(self, statistic: Statistic) -> dict[object, Edge]:
        """Those of every sample whose trimming decides which replicates the statistic uses."""
        samples = {source: self._sample(source) for source in statistic.sources}
        own, reference = ResultSource(self.term), ResultSource(self.term, is_reference=True)
        other = samples.get(reference)
        if own in samples and other is not None and other.edges is self.sample.edges:
            del samples[reference]  # The estimator is its own reference.
        return {
            (source, position): Edge(*(resized(each, len(self.sample), 0.0) for each in edge))
            for source, sample in samples.items()
            for position, edge in enumerate(() if sample is None else sample.edges)
        }

    def _operands(self, statistic: Statistic) -> list[Floats]:
        status = self.result("status", statistic.source)[0]
        used = status <= FAILED if statistic.counts_failures else status < FAILED
        values = [np.reshape(each.compute(self), -1) for each in statistic.operands] or [np.ones(1)]
        for each in values:
            used &= ~np.isnan(each)
        if statistic.among is not None:
            among = np.reshape(statistic.among.compute(self), -1)
            used &= ~np.isnan(among)
            if FUNCTIONS[statistic.function].is_total:
                values = [np.where(among != 0, values[0], 0.0)]
            else:
                used &= among != 0
        return [np.where(used, each, np.nan) for each in values]

    def _sample(self, source: ResultSource) -> ReplicateSample | None:
        sample = self.sample.reference if source.is_reference else self.sample
        if sample is None or source.term == self.term:
            return sample
        return sample.other_terms.get(source.term)

    def _row(self, values: Floats | None) -> Floats:
        return resized(np.empty(0) if values is None else values, len(self.sample))[np.newaxis]


def _result(name: str, sample: ReplicateSample, level: float) -> Floats | None:
    lower, upper = sample.lower, sample.upper
    match name:
        case "status":
            return sample.outcomes()
        case "failed" | "warned":
            status = sample.outcomes()
            is_so = status == (FAILED if name == "failed" else WARNED)
            return np.where(np.isnan(status), np.nan, is_so)
        case "truth":
            return np.broadcast_to(sample.truth, len(sample))
        case "error":
            return sample.errors() if sample.has_truth else None
        case "rejects":
            rejected = rejections(sample, level)
            return None if rejected is None else rejected.astype(np.float64)
        case "covers" | "length":
            if lower is None or upper is None:
                return None
            is_length = name == "length"
            return (
                arrays.length(lower, upper) if is_length else covering(lower, upper, sample.truth)
            )
    return sample.errors() if name == DEVIATION else getattr(sample, name)


_SMALL_STEP, _NEARBY = 0.01, 3
"""In standard errors: for the slope of a smooth function, and to look for a jump."""
_CANCELLED = 1e-5
"""Errors that cancel to this share, as in x / x, leave only the rounding of the slopes."""

Terms = Callable[[ResultsByName], Floats]


class Evaluated(NamedTuple):
    """``terms`` gives each replicate's term, up to a constant. The rest is as in `StatisticValue`.

    ``unpaired`` counts the data sets that a comparison with the reference uses on one side only.
    """

    value: float
    mcse: float
    used: int
    terms: Callable[[], Iterable[Floats]]
    floor: float
    degrees: float
    unpaired: int


@dataclass(frozen=True)
class Expressions:
    """A study's own measures for one ``term`` of a fit, in a cell with the values in ``scope``."""

    definitions: Definitions = field(default_factory=dict)
    scope: Mapping[str, Any] = field(default_factory=dict)
    terms: Sequence[str] = ("",)
    term: str = ""

    def compiled(self, name: str) -> CompiledMeasure:
        """Its own measure of this name, or else the standard one."""
        definitions, scope = tuple(self.definitions.items()), self.scope
        if name not in self.definitions:
            diagnostic, _, statistic = name.rpartition("_")
            text = "" if name in STANDARD else f"{statistic}(diagnostic(`{diagnostic}`))"
            definitions, scope = ((name, text),) if text else (), {}
        used = {key: scope[key] for key in _names(name, definitions) if key in scope}
        if any(isinstance(value, NamedLevel) and value.expression for value in used.values()):
            used = dict(scope)
        return _compiled(name, definitions, tuple(used.items()), tuple(self.terms), self.term)

    def evaluate(self, name: str, chunks: Chunks, level: float) -> Evaluated | None:
        """None if the sample lacks what the measure needs."""
        try:
            compiled = self.compiled(name)
        except InputError:  # Such as a cell of an earlier scenario, or a constant divided by zero.
            return None
        try:
            with np.errstate(all="ignore"):
                return _Evaluation(compiled, chunks, self.term, level).result()
        except InputError as error:
            raise InputError(f"the measure '{name}': {error}") from None


@lru_cache(maxsize=1024)
def _names(name: str, definitions: tuple[tuple[str, str], ...]) -> list[str]:
    found = parts(name, dict(definitions))
    names = [part.name for part in found if isinstance(part, Name)]
    return [*names, *(part.function for part in found if isinstance(part, Call))]


@lru_cache(maxsize=1024)
def _compiled(
    name: str, definitions: Any, scope: Any, terms: tuple[str, ...], term: str
) -> CompiledMeasure:
    return compile_measure(name, dict(definitions), dict(scope), terms, term)


class _Evaluation:
    def __init__(self, measure: CompiledMeasure, chunks: Chunks, term: str, level: float) -> None:
        self.measure, self.chunks, self.term, self.level = measure, chunks, term, level
        self.statistics: dict[Statistic, float] = {}
        self.fits: dict[Statistic, StatisticValue] = {}
        self._latest: ResultsByName | None = None

    def result(self) -> Evaluated | None:
        for statistic in self.measure.statistics:
            self._settle(statistic)
        used = min((each.used for each in self.fits.values()), default=None)
        if used is None:
            used = sum(int(piece.has_run().sum()) for piece in self.pieces())
        value = self._combined()
        if not used and math.isnan(value):
            return None
        slopes = dict(self._slopes(self.measure.statistics, self._combined, 1.0, smooth=True))
        sources = [(slope, self._terms(each)) for each, slope in slopes.items() if slope]

        def terms() -> Iterator[Floats]:
            with np.errstate(all="ignore"):
                for piece in self.pieces():
                    total = np.where(piece.has_run(), 0.0, np.nan)
                    for slope, own in sources:
                        total += slope * own(piece)
                    yield total

        floor = math.hypot(*(slope * self.fits[each].floor for each, slope in slopes.items()))
        degrees = min((each.degrees for each in self.fits.values()), default=math.inf)
        mcse = math.nan
        if math.isfinite(value + sum(slopes.values())):
            moments = accumulate({"terms": piece} for piece in terms())
            mcse = math.sqrt(moments["terms"].squares + floor * floor) if moments else math.nan
            apart = sum(
                abs(slope) * self.fits[each].scale for each, slope in slopes.items() if slope
            )
            mcse *= bool(floor or mcse > _CANCELLED * apart)
        return Evaluated(value, mcse, used, terms, floor, degrees, self._unpaired())

    def pieces(self) -> Iterator[ResultsByName]:
        for sample in self.chunks():
            if self._latest is None or self._latest.sample is not sample:  # One piece is kept.
                self._latest = ResultsByName(sample, self.term, self.level, self.statistics)
            yield self._latest

    def _unpaired(self) -> int:
        if not any(source.is_reference for each in self.fits for source in each.sources):
            return 0
        # A statistic that asks about failures keeps the failed fits on purpose.
        statistics = [each for each in self.measure.statistics if not each.counts_failures]
        sides, count = (ResultSource(self.term), ResultSource(self.term, is_reference=True)), 0
        for piece in self.pieces():
            own, theirs = (piece.result("status", side)[0] < FAILED for side in sides)
            used = np.zeros(len(own), dtype=bool)
            for statistic in statistics:
                used |= ~np.isnan(piece.operands(statistic)[0])
            count += int((used & (own != theirs)).sum())
        return count

    def _settle(self, statistic: Statistic) -> None:
        for inner in statistic.inner:
            self._settle(inner)
        self.fits[statistic] = self._fit(statistic)
        self.statistics[statistic] = self.fits[statistic].value

    def _fit(self, statistic: Statistic) -> StatisticValue:
        return fit(statistic, lambda: (piece.operands(statistic) for piece in self.pieces()))

    def _combined(self) -> float:
        nothing = ResultsByName(
            ReplicateSample(status=np.empty(0)), self.term, self.level, self.statistics
        )
        return float(np.asarray(self.measure.value.compute(nothing)).item())

    def _slopes(
        self,
        statistics: Iterable[Statistic],
        outer: Callable[[], float],
        weight: float,
        *,
        smooth: bool,
    ) -> Iterator[tuple[Statistic, float]]:
        """The measure's slope in each statistic, through ``outer``, by central differences.

        An enclosing statistic may move in jumps, as a share does, so the step then spans many
        replicates: it shrinks as K^(−1/3), like a bandwidth.
        """
        for statistic in statistics:
            fitted = self.fits[statistic]
            step = fitted.scale * (_SMALL_STEP if smooth else fitted.used ** (1 / 6))
            low, high = fitted.value - step, fitted.value + step
            slope = 0.0 if low == high or not fitted.used else math.nan
            if low < high:
                slope = weight * self._rise(outer, statistic, step) / (high - low)
                if smooth and not slope and self._rise(outer, statistic, _NEARBY * fitted.scale):
                    slope = math.nan  # It is flat here but not nearby, as bias > 0 is.
            yield statistic, slope
            if slope:
                value = partial(self._value, statistic)
                yield from self._slopes(statistic.inner, value, slope, smooth=False)

    def _value(self, statistic: Statistic) -> float:
        return self._fit(statistic).value

    def _rise(self, outer: Callable[[], float], statistic: Statistic, step: float) -> float:
        """Of ``outer``, as the statistic goes from a step below its value to a step above."""
        value, ends = self.statistics[statistic], []
        for moved in (value - step, value + step):
            self.statistics[statistic] = moved
            ends.append(outer())
        self.statistics[statistic] = value
        return ends[1] - ends[0]

    def _terms(self, statistic: Statistic) -> Terms:
        """With the error of any cut: one that falls further out lets in more like those at it."""

        def plain(piece: ResultsByName) -> Floats:
            terms = self.fits[statistic].terms(*piece.operands(statistic))
            return np.where(np.isnan(terms), 0.0, terms)

        at_cut: dict[object, float] = {}
        for piece in self.pieces():
            if not (edges := piece.edges(statistic)) and not at_cut:
                return plain
            for key, edge in edges.items():
                at_cut[key] = at_cut.get(key, 0.0) + float(edge.weight @ plain(piece))
        return lambda piece: sum(
            (at_cut[key] * edge.inflow for key, edge in piece.edges(statistic).items()),
            start=plain(piece),
        )
