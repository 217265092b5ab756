"""Each replicate's influence on a measure, and differences between samples that share data sets."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from simstudy.analysis.measures import standard
from simstudy.analysis.measures.expressions import Evaluated, Expressions
from simstudy.analysis.measures.sample import Chunks, ReplicateSample, resized
from simstudy.analysis.measures.standard import DIAGNOSTIC, centred_series
from simstudy.analysis.statistics.moments import (
    MOST_TERMS,
    Moments,
    Pool,
    Series,
    accumulate,
    set_norm,
)
from simstudy.analysis.statistics.quantiles import Quantile, quantiles
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.measure_names import MCSE, UNPAIRED, USED

_PLAIN = {**standard.MEANS, **standard.ROOT_MEANS, **standard.PROPORTIONS, "bias": "error"}
_CENTRED = {
    "bias_eliminated_coverage": "covers_mean",
    "relative_precision": "log_precision",
    "se_relative_error": "log_variance_ratio",
}
"""These two give the series whose mean each measure rises with."""


class Shapes:
    """For a sample whose measures have the ``values`` given."""

    def __init__(self, pieces: standard.Pieces, values: Mapping[str, float]) -> None:
        self.pieces, self.values = pieces, values

    def of(self, name: str, sample: ReplicateSample, plain: Series) -> Floats | Booleans | None:
        """For one piece of the sample; None if that piece has nothing of the kind."""
        if name in _CENTRED:
            return centred_series(sample, plain, self._moments).get(_CENTRED[name])
        if name in ("mean", "relative_bias") and "truth" not in plain:
            error = plain.get("error")
            return error if name == "mean" or error is None else error / sample.truth
        if name in _PLAIN:
            return plain.get(_PLAIN[name])
        if name in standard.MEDIANS:
            series = standard.with_abs_error(plain) if name == "median_abs_error" else plain
            values = series.get(standard.MEDIANS[name])
            return None if values is None else _sign(values, self.values[name])
        if name in ("sd", "interdecile_range"):
            return self._spread(name, plain["error"]) if "error" in plain else None
        diagnostic, _, statistic = name.rpartition("_")
        values = plain.get(DIAGNOSTIC + diagnostic)
        if values is None or statistic == "mean":
            return values
        return np.square(values - self.values[diagnostic + "_mean"])

    def _spread(self, name: str, errors: Floats | Booleans) -> Floats:
        if name == "sd":
            return np.square(errors - self.values.get("bias", self.values["mean"]))
        low, high = self._deciles
        return high.mcse * _sign(errors, high.value) - low.mcse * _sign(errors, low.value)

    @cached_property
    def _moments(self) -> dict[str, Moments]:
        return accumulate(plain for _, plain in self.pieces())

    @cached_property
    def _deciles(self) -> list[Quantile]:
        """A shape needs them only roughly, so they are those of the fullest of the first pieces."""
        best: tuple[int, Series] = (0, {})
        for _, plain in self.pieces():
            count = int(np.count_nonzero(~np.isnan(plain.get("error", np.empty(0)))))
            best = max(best, (count, plain), key=lambda pair: pair[0])
            if count >= 1000:
                break
        found = quantiles(lambda: [best[1]], {"error": best[0]}, {"error": standard.DECILES})
        return [found["error", p] for p in standard.DECILES]


def _sign(values: Floats | Booleans, quantile: float) -> Floats:
    if np.isfinite(quantile):
        return np.sign(values - quantile)
    return np.where(values == quantile, 0.0, np.sign(values - quantile))


# A sample's measures, and differences between those of samples that share their data sets.
#
# To first order a measure's Monte Carlo error is a sum of one term a replicate, its influence. The
# error of a difference is then the sum of the differences of those terms, which is small where two
# estimators move together.

_OF_EVERY_FIT = ("failure_rate", "warning_rate")


@dataclass(eq=False, slots=True)
class Influence:
    """A measure's value, and the terms of its error, as a `Pool` holds them.

    Subtraction pairs the terms by position. Each value uses all of its own sample, so the two may
    differ in length and in failures. ``floor`` and ``degrees`` are as in `StatisticValue`.
    """

    value: float
    terms: Floats
    floor: float = 0.0
    degrees: float = math.inf

    @property
    def mcse(self) -> float:
        return math.sqrt(self.terms @ self.terms + self.floor * self.floor)

    def __sub__(self, other: "Influence") -> "Influence":
        length = max(len(self.terms), len(other.terms))
        return Influence(
            self.value - other.value,
            resized(self.terms, length, 0.0) - resized(other.terms, length, 0.0),
            math.hypot(self.floor, other.floor),
            min(self.degrees, other.degrees),
        )

    def __neg__(self) -> "Influence":
        return replace(self, value=-self.value, terms=-self.terms)

    def __abs__(self) -> "Influence":
        return -self if self.value < 0 else self


def replicates_run(measures: Mapping[str, float]) -> int:
    return int(measures["n_ok"] + measures["n_failed"] + measures["n_trimmed"])


class Influences:
    """A sample's ``measures``, and its `Influence` on any of them. One that does not apply is NaN.

    Parameters
    ----------
    expressions
        The study's own measures.
    wanted
        The measures that will be asked for, if not all. Others may then be left out.
    known
        The sample's measures, if the summary has them already.
    """

    def __init__(
        self,
        sample: ReplicateSample | Chunks,
        *,
        level: float = 0.95,
        expressions: Expressions | None = None,
        wanted: Collection[str] | None = None,
        known: Mapping[str, float] | None = None,
    ) -> None:
        self.chunks: Chunks = (lambda: [sample]) if isinstance(sample, ReplicateSample) else sample
        self.pieces = standard.pieces_of(sample, level)
        self.level, self.expressions = level, expressions or Expressions()
        self._wanted, self._known = wanted, known
        self._evaluated: dict[str, Evaluated | None] = {}
        self._influences: dict[str, Influence] = {}

    @cached_property
    def measures(self) -> Mapping[str, float]:
        """Every measure, MCSE, count and flag that applies, by its name in the summary."""
        if self._known is not None:
            return self._known
        found = standard.measure_pieces(self.pieces, self._wanted)
        own = self.expressions.definitions
        names = [name for name in found if name + MCSE in found and name not in own]
        for name in names if found["n_trimmed"] else ():
            if name not in _OF_EVERY_FIT:
                evaluated = self._evaluate(name) if self._is_wanted(name) else None
                found[name + MCSE] = evaluated.mcse if evaluated else math.nan
        for name in own:
            for suffix in ("", MCSE, USED):  # It takes the place of a diagnostic's mean or SD.
                found.pop(name + suffix, None)
            if self._is_wanted(name) and (evaluated := self._evaluate(name)):
                found[name], found[name + MCSE] = evaluated.value, evaluated.mcse
                if evaluated.used != found["n_ok"]:
                    found[name + USED] = evaluated.used
                if evaluated.unpaired:
                    found[name + UNPAIRED] = evaluated.unpaired
        return found

    @property
    def replicates(self) -> int:
        return replicates_run(self.measures)

    def count(self, name: str) -> int:
        """How many replicates the measure rests on."""
        if math.isnan(self.measures.get(name, math.nan)):
            return 0
        if name in _OF_EVERY_FIT:
            return self.replicates
        return int(self.measures.get(name + USED, self.measures["n_ok"]))

    def __getitem__(self, name: str) -> Influence:
        return self.of([name])[name]

    def of(self, names: Iterable[str]) -> Mapping[str, Influence]:
        """Several at once, which reads a large sample once."""
        found, standard_names = self.measures, []
        for name in names:
            if name in self._influences:
                continue
            value, mcse = found.get(name, math.nan), found.get(name + MCSE, math.nan)
            if not 0 < mcse < math.inf:
                self._influences[name] = Influence(value, np.full(1, 0 if mcse == 0 else np.nan))
            elif value in (0, 1) and name in standard.PROPORTIONS:
                self._influences[name] = Influence(value, np.zeros(1), mcse)
            elif self._is_written_out(name) and (evaluated := self._evaluate(name)):
                terms = Pool(evaluated.terms()).centred()
                self._influences[name] = Influence(value, terms, evaluated.floor, evaluated.degrees)
            else:
                standard_names.append(name)
        for name, terms in self._shapes(standard_names).items() if standard_names else ():
            value, mcse = float(found[name]), float(found[name + MCSE])
            # The MCSE of a quantile rests on the replicates near it alone.
            degrees = self.count(name) ** (2 / 3) if name in standard.OF_QUANTILES else math.inf
            floor = 0.0 if set_norm(terms, mcse) else mcse  # Ties at a quantile leave no shape.
            self._influences[name] = Influence(
                value, np.zeros(1) if floor else terms, floor, degrees
            )
        return self._influences

    @np.errstate(all="ignore")
    def _shapes(self, names: list[str]) -> dict[str, Floats]:
        shapes, pieces = Shapes(self.pieces, self.measures), self.pieces()
        if (
            isinstance(pieces, list) and len(pieces[0][0]) <= MOST_TERMS
        ):  # There is nothing to pool.
            found = ((name, shapes.of(name, *pieces[0])) for name in names)
            return {
                name: np.zeros(1) if each is None else each.astype(float) for name, each in found
            }
        pools = {name: Pool() for name in names}
        for sample, plain in pieces:
            for name, pool in pools.items():
                pool.add(shapes.of(name, sample, plain), len(sample))
        return {name: pool.centred() for name, pool in pools.items()}

    def _is_wanted(self, name: str) -> bool:
        return self._wanted is None or name in self._wanted

    def _is_written_out(self, name: str) -> bool:
        """Only an expression's terms allow for the cuts of a trimmed sample."""
        is_trimmed = bool(self.measures["n_trimmed"]) and name not in _OF_EVERY_FIT
        return is_trimmed or name in self.expressions.definitions

    def _evaluate(self, name: str) -> Evaluated | None:
        evaluated = self._evaluated.get(name) or self.expressions.evaluate(
            name, self.chunks, self.level
        )
        if self._wanted is not None:  # Each may hold a piece of the sample, so not all are kept.
            self._evaluated[name] = evaluated
        return evaluated
