"""Our value for each printed figure, and the verdict on the gap between the two."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from simstudy.analysis.comparison.printed import Levels, PrintedFigure
from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.measures.sample import Chunks, ReplicateSample
from simstudy.analysis.measures.trimming import without_largest
from simstudy.analysis.significance import degrees_of_freedom, fisher_test, standardised, t_test
from simstudy.analysis.summary.frames import counted
from simstudy.analysis.summary.reading import CellReader
from simstudy.errors import InputError, suggest
from simstudy.numerics import arrays
from simstudy.scenario.measure_names import MCSE, MEASURES

SAME_DIGITS = "same digits"
WITHIN_ERROR = "within error"
DIFFERS = "differs"
KNOWN_DIFFERENCE = "known difference"
NOT_COMPARABLE = "not comparable"
VERDICTS = (SAME_DIGITS, WITHIN_ERROR, DIFFERS, KNOWN_DIFFERENCE, NOT_COMPARABLE)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Each printed figure beside ours, with a verdict.

    Attributes
    ----------
    figures
        One a row: ``table``, the factors, ``estimator``, ``term``, ``measure``, ``printed`` (text),
        ``value`` (the same as a number), ``ours`` and its ``mcse`` on the printed scale, ``se`` (of
        the gap), ``z`` (the gap beyond rounding, over ``se``), ``replicates``,
        ``printed_replicates``, ``dropped``, ``pinned`` (for a known difference, the value that we
        are expected to get), ``verdict`` and ``reason``.
    notes
        What a reader must know to weigh the verdicts.
    not_run
        The number of printed figures that have no row, since nothing was run for them.
    """

    name: str
    source: str
    factors: tuple[str, ...]
    figures: pd.DataFrame
    notes: list[str]
    not_run: int = 0

    @property
    def counts(self) -> dict[str, int]:
        return {verdict: int((self.figures["verdict"] == verdict).sum()) for verdict in VERDICTS}

    @property
    def passed(self) -> bool:
        """Whether no figure differs. Known differences and incomparable figures may remain."""
        return not self.counts[DIFFERS]

    @property
    def headline(self) -> str:
        """The verdicts in one sentence."""
        counts, total = self.counts, len(self.figures)
        figures = counted(total, "figure") + " run" * bool(self.not_run)
        agree = counts[SAME_DIGITS] + counts[WITHIN_ERROR]
        if differ := counts[DIFFERS]:
            return f"{differ:,} of {figures} differ{'s' * (differ == 1)} from the printed table."
        if total > 1 and counts[SAME_DIGITS] == total:
            return f"All {figures} match to the printed digit."
        if total > 1 and agree == total:
            return f"All {figures} agree within Monte Carlo error."
        known, apart = counts[KNOWN_DIFFERENCE], counts[NOT_COMPARABLE]
        parts = [f"{agree:,} of {figures} agree{'s' * (agree == 1)}"]
        if known:
            parts.append(
                "1 is a known difference" if known == 1 else f"{known:,} are known differences"
            )
        if apart:
            parts.append(f"{apart:,} {'is' if apart == 1 else 'are'} not comparable")
        return ", ".join(parts) + "."

    def __repr__(self) -> str:
        return f"<Comparison of {self.name}: {self.headline}>"


@dataclass(frozen=True)
class Reproduced:
    """Our value for a figure. Of ``replicates``, it rests on ``used``; a rule ``dropped`` some."""

    value: float
    mcse: float
    degrees: float
    replicates: int
    used: int
    dropped: int
    failed: int
    unstable: bool


def reproduce_cell(reader: CellReader, figures: list[PrintedFigure]) -> list[Reproduced]:
    """Our value for each of a cell's figures. Those from the same sample are measured together."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for position, figure in enumerate(figures):
        rule = figure.outliers and (figure.outliers.by, figure.outliers.drop, figure.replicates)
        key = figure.estimator, figure.term, rule, figure.reading.finite
        groups.setdefault(key, []).append(position)
    found: dict[int, Reproduced] = {}
    for positions in groups.values():
        first, names = figures[positions[0]], [figures[at].ours.name for at in positions]
        adjust = partial(_kept, reader, first) if first.outliers or first.reading.finite else None
        influences = reader.influences(first.estimator, first.term, names, adjust=adjust)
        influences.of(names)
        found |= {at: _reproduce(reader, figures[at], influences) for at in positions}
    return [found[position] for position in range(len(figures))]


def _reproduce(reader: CellReader, figure: PrintedFigure, influences: Influences) -> Reproduced:
    name, reading, measures = figure.ours.name, figure.reading, influences.measures
    if name not in (*MEASURES, *reader.reading.definitions) and measures["n_ok"]:
        _check_diagnostic(reader, figure)
    influence, used = influences[name], influences.count(name)
    return Reproduced(
        value=reading.scale * (abs(influence.value) if reading.absolute else influence.value),
        mcse=reading.scale * float(measures.get(name + MCSE, math.nan)),
        degrees=min(degrees_of_freedom(influence.terms, used), influence.degrees),
        replicates=influences.replicates,
        used=used,
        dropped=int(measures["n_trimmed"]),
        failed=int(measures["n_failed"]),
        unstable=any(measures[flag] for flag in figure.ours.flags),
    )


def _kept(reader: CellReader, figure: PrintedFigure, chunks: Chunks) -> Chunks:
    """The replicates that the paper would have kept."""
    kept = chunks
    if rule := figure.outliers:
        judge = reader.chunks(rule.by, figure.term) if rule.by else chunks
        run = sum(int(np.count_nonzero(~np.isnan(chunk.outcomes()))) for chunk in chunks())
        kept = without_largest(chunks, judge, round(rule.drop * run / figure.replicates))
    return (lambda: map(_bounded, kept())) if figure.reading.finite else kept


def _bounded(sample: ReplicateSample) -> ReplicateSample:
    if sample.lower is None or sample.upper is None:
        return sample
    return sample.keeping(arrays.length(sample.lower, sample.upper) != np.inf)


def _check_diagnostic(reader: CellReader, figure: PrintedFigure) -> None:
    known = reader.reading.store.diagnostics(figure.estimator)
    name = figure.ours.name.rpartition("_")[0]
    if name not in known:
        raise InputError(
            f"{figure.place}: {figure.estimator} has no diagnostic '{name}'{suggest(name, known)}"
        )


_SPREADS = ("sd", "mse", "rmse", "model_se")
_UNSTABLE = "A few of our replicates dominate it, so its Monte Carlo error is unknown."


@dataclass(frozen=True)
class FigurePair:
    """A printed figure beside ours. ``exact`` means that both come from the same data sets."""

    figure: PrintedFigure
    levels: Levels
    ours: Reproduced
    exact: bool

    @cached_property
    def pinned(self) -> "FigurePair | None":
        """For a known difference, ours beside what we are known to get."""
        if (pin := self.figure.pin) is None:
            return None
        figure = replace(self.figure, printed=pin.value, replicates=pin.replicates, pin=None)
        return replace(self, figure=replace(figure, known_differences=None), exact=False)

    @property
    def gap(self) -> float:
        """Ours minus the printed figure, beyond its rounding."""
        return self.ours.value - self.figure.printed.nearest(self.ours.value)

    @cached_property
    def se(self) -> float:
        """The gap's standard error. The paper's MCSE is taken as ours, scaled to its replicates."""
        ours, figure = self.ours, self.figure
        if not math.isfinite(ours.value):
            return math.nan
        ratio = ours.replicates / figure.replicates
        printed = figure.printed.nearest(ours.value)
        if figure.ours.kind == "proportion":
            pooled = (ratio * ours.value + printed) / (1 + ratio)
            variance = max(pooled * (figure.reading.scale - pooled), 0)
            return math.sqrt(variance * (1 + ratio) / ours.used)
        se = ours.mcse * math.sqrt(1 + ratio)
        if figure.ours.name in _SPREADS and self.gap and min(printed, ours.value) > 0:
            # A spread's error grows with its size, so the gap is judged on the log scale.
            se *= self.gap / ours.value / math.log1p(self.gap / printed)
        return se

    @property
    def z(self) -> float:
        return standardised(self.gap, self.se)

    @property
    def allowance(self) -> float:
        known = self.figure.known_differences
        return abs(self.figure.printed.value) * known.up_to if known and known.up_to else 0.0

    def p_value(self, allowance: float) -> float:
        """The p-value of the part of the gap that is beyond ``allowance``."""
        ours, figure = self.ours, self.figure
        excess = math.copysign(max(abs(self.gap) - allowance, 0.0), self.gap)
        if excess == 0:
            return 1.0
        if self.exact:
            return 0.0
        if figure.ours.kind != "proportion":
            return t_test(standardised(excess, self.se), ours.degrees)
        # A share of only some replicates would have had as few of the paper's.
        rested_on = ours.used / max(ours.replicates - ours.failed - ours.dropped, ours.used)
        scale, theirs = figure.reading.scale, max(round(figure.replicates * rested_on), 1)
        hits = round(ours.value / scale * ours.used)
        return fisher_test(hits, ours.used, round((ours.value - excess) / scale * theirs), theirs)

    def untested(self) -> tuple[str, str] | None:
        """The verdict and its reason, if no test is needed to reach them."""
        known, excluded = self.figure.known_differences, self.figure.not_comparable
        if self.ours.failed == self.ours.replicates:
            return DIFFERS, "Every fit failed."
        if excluded and not self.exact:
            return NOT_COMPARABLE, excluded.reason
        if self.figure.pin and (problem := self.figure.pin.problem):
            return DIFFERS, problem
        if known and not (known.up_to or known.ours):
            return KNOWN_DIFFERENCE, known.reason
        if math.isinf(self.ours.value) and self.figure.ours.name == "ci_length":
            return DIFFERS, "Some of our sets are unbounded; see the option `finite`."
        if not math.isfinite(self.ours.value) or self.ours.used < 2:
            return DIFFERS, "Our fits give no finite value for this measure."
        return None

    def verdict(self, cutoff: float) -> tuple[str, str]:
        """The verdict and its reason, where p-values up to ``cutoff`` count as differences."""
        if settled := self.untested():
            return settled
        if self.pinned and (known := self.figure.known_differences):
            if self.pinned.p_value(0.0) > cutoff:
                return KNOWN_DIFFERENCE, known.reason
            return DIFFERS, "It is listed as a known difference, but ours is not what that pins."
        if self.p_value(self.allowance) <= cutoff:
            return DIFFERS, "The data sets are the paper's, yet the digits are not." * self.exact
        if (known := self.figure.known_differences) and self.p_value(0.0) <= cutoff:
            return KNOWN_DIFFERENCE, known.reason
        if not self.exact and math.isnan(self.ours.mcse):
            return NOT_COMPARABLE, "Our value has no Monte Carlo error to judge it by."
        if not self.exact and (self.ours.unstable or not math.isfinite(self.se)):
            return NOT_COMPARABLE, _UNSTABLE
        return WITHIN_ERROR if self.gap else SAME_DIGITS, ""


def tested_p_values(pairs: Sequence[FigurePair]) -> list[float]:
    """The p-values of the family of tests. A figure that is printed twice counts once."""
    distinct = {
        (pair.figure.estimator, pair.figure.measure, pair.figure.printed, pair.ours): pair.pinned
        or pair
        for pair in pairs
        if (pair.pinned or not pair.exact) and not pair.untested()
    }
    p_values = (pair.p_value(pair.allowance) for pair in distinct.values())
    return [p_value for p_value in p_values if not math.isnan(p_value)]
