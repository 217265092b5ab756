"""What changed between two stores, measure by measure, beyond Monte Carlo error."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.measures.paired import Influence, Influences, replicates_run
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.analysis.significance import (
    degrees_of_freedom,
    fisher_test,
    holm_cutoff,
    sign_test,
    standardised,
    t_test,
)
from simstudy.analysis.summary.catalogue import describe_measure, diagnostic_measures, find_measure
from simstudy.analysis.summary.defining import diagnostics_of, reference_estimator
from simstudy.analysis.summary.frames import counted, with_factors
from simstudy.analysis.summary.reading import CellReader, Known, ReadOptions, fits_in_memory
from simstudy.errors import InputError
from simstudy.numerics.arrays import Floats
from simstudy.scenario.measure_names import MEASURES, Measure
from simstudy.store.reader import Store

IDENTICAL, WITHIN_ERROR, CHANGED = CHANGE_VERDICTS = ("identical", "within error", "changed")


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """Each measure of each cell, estimator and term that two stores share.

    Attributes
    ----------
    table
        The factors, ``estimator``, ``term``, ``measure``, ``old``, ``new``, ``change``, its
        ``mcse``, ``p_value``, ``paired``, the smaller sample's ``replicates``, and ``verdict``.
    notes
        How the stores were compared, and what only one of them holds.
    """

    factors: tuple[str, ...]
    table: pd.DataFrame
    notes: list[str]

    @property
    def counts(self) -> dict[str, int]:
        return {
            verdict: int((self.table["verdict"] == verdict).sum()) for verdict in CHANGE_VERDICTS
        }

    @property
    def passed(self) -> bool:
        """Whether nothing changed beyond Monte Carlo error."""
        return not self.counts[CHANGED]

    @property
    def headline(self) -> str:
        counts, results = self.counts, counted(len(self.table), "result")
        if counts[CHANGED]:
            return f"{counts[CHANGED]:,} of {results} changed."
        if counts[WITHIN_ERROR]:
            return f"Within Monte Carlo error: {results} compared."
        return f"Identical: {results} compared."

    def __repr__(self) -> str:
        return f"<Changes: {self.headline}>"


# Another BLAS or compiler moves results by far less than this share of their size.
_ROUNDING = 1e-9
_LENGTHS = ("ci_length", "median_ci_length")
_SURE = 5
"""The standard errors beyond which a rank correlation is taken to be real."""
_MOST_RANKED = 8192


class Gap(NamedTuple):
    """The change in one measure between two stores. ``p_value`` is None if they are identical."""

    old: float
    new: float
    mcse: float
    p_value: float | None


class Contrast:
    """An old and a new sample. If ``paired``, position i of both is the same data set."""

    def __init__(self, old: Influences, new: Influences, paired: bool) -> None:
        self.old, self.new, self.paired = old, new, paired
        self.size = (
            max(old.replicates, new.replicates) if paired else old.replicates + new.replicates
        )

    def gaps(self, measures: Sequence[Measure]) -> Iterator[tuple[str, Gap]]:
        """The change in each of the measures that either sample has."""
        names = [measure.name for measure in measures]
        old, new = self.old.of(names), self.new.of(names)
        for measure, name in zip(measures, names, strict=True):
            counts = self.old.count(name), self.new.count(name)
            if any(counts):
                yield name, self._gap(measure, old[name], new[name], counts)

    def _gap(
        self, measure: Measure, old: Influence, new: Influence, counts: tuple[int, int]
    ) -> Gap:
        values = old.value, new.value
        if not all(map(math.isfinite, values)):
            return Gap(*values, math.nan, self._not_finite_test(measure.name, *values))
        if not self.paired:
            terms = np.concatenate([new.terms, old.terms])
        else:
            terms = new.terms - old.terms if len(new.terms) == len(old.terms) else (new - old).terms
        change, mcse, own = new.value - old.value, math.sqrt(terms @ terms), old.mcse
        spread = own * math.sqrt(counts[0]) if math.isfinite(own) else 0.0
        if abs(change) <= (rounding := _ROUNDING * max(abs(old.value), spread)):
            return Gap(*values, mcse, 1.0 if mcse > rounding else None)
        if measure.kind == "proportion":
            return Gap(*values, mcse, self._exact_test(values, counts, mcse))
        mcse = math.hypot(mcse, old.floor, new.floor)
        if self.paired and old.degrees < math.inf:
            # A quantile also moves, by a few gaps between neighbours, when no value crosses it.
            mcse = math.hypot(mcse, 6 * own * old.degrees**-0.75)
        degrees = min(degrees_of_freedom(terms, self.size), min(counts) - 1)
        p_value = t_test(standardised(change, mcse), degrees)
        return Gap(*values, mcse, 1.0 if math.isnan(p_value) else p_value)

    def _not_finite_test(self, name: str, old: float, new: float) -> float | None:
        if old == new:
            return None
        if name in _LENGTHS and not math.isnan(old + new):
            # One unbounded set makes a mean length infinite, and may well be chance.
            ((_, unbounded),) = self.gaps([MEASURES["unbounded_rate"]])
            return unbounded.p_value or 0.0
        return 0.0

    def _exact_test(
        self, shares: tuple[float, float], counts: tuple[int, int], mcse: float
    ) -> float:
        """The exact p-value for a change in a proportion, whose MCSE misleads if events are few."""
        if not self.paired:
            old, new = (round(share * n) for share, n in zip(shares, counts, strict=True))
            return fisher_test(old, counts[0], new, counts[1])
        # The pairs that disagree follow from the change and from its paired MCSE.
        count = min(counts)
        net = abs(shares[1] - shares[0]) * count
        disagree = max(round((mcse * count) ** 2 + net * net / count), round(net))
        fewer = round((disagree - net) / 2)
        return sign_test(fewer, disagree - fewer)


def move_together(old: ReplicateSample, new: ReplicateSample) -> bool:
    """Whether the first results show, replicate by replicate, that they share their data sets.

    Files sorted by their results also line up, so the order must look random too.
    """
    first, second = old.estimate, new.estimate
    if first is None or second is None:
        first, second = old.p_value, new.p_value
    if first is None or second is None:
        return False
    count = min(len(first), len(second), _MOST_RANKED)
    first, second = first[:count], second[:count]
    if np.array_equal(first, second, equal_nan=True):
        return True
    both = np.isfinite(first) & np.isfinite(second)
    first, second = (_centred_ranks(each[both]) for each in (first, second))
    return _rank_z(first, second) > _SURE and _rank_z(first[1:], first[:-1]) < _SURE


def _centred_ranks(values: Floats) -> Floats:
    order = np.argsort(values)
    ordered, ranks = values[order], np.empty(len(values))
    ranks[order] = np.searchsorted(ordered, ordered)
    return ranks - ranks.sum() / max(len(ranks), 1)


def _rank_z(first: Floats, second: Floats) -> float:
    spread = math.sqrt((first @ first) * (second @ second))
    return float(first @ second / spread * math.sqrt(len(first) - 1)) if spread else 0.0


USUAL_MEASURES = (
    *("bias", "sd", "rmse", "median_bias", "interdecile_range", "mean_se"),
    *("coverage", "ci_length", "median_ci_length", "rejection_rate", "failure_rate"),
)


def compare_stores(
    old: Store,
    new: Store,
    *,
    measures: Sequence[str],
    chosen: Collection[int],
    false_alarm_rate: float,
    known: tuple[Known | None, Known | None] = (None, None),
) -> Changes:
    """Test each measure that the stores share, at one false-alarm rate for them all.

    ``chosen`` holds positions among the new store's cells. ``known`` looks up each store's summary.
    Own measures are the new store's, and are worked out for the old one too.
    """
    stores = _Stores(old, new, _comparable(new, measures), known)
    terms = stores.terms()
    labels = [label for label in new.manifest.labels if label in old.manifest.labels]
    cells = [pair for pair in stores.cells() if pair[1] in chosen]
    rows, levels = [], []
    for pair in cells:
        rows += (own := list(stores.rows(pair, labels, terms)))
        levels += [new.manifest.cells[pair[1]].levels] * len(own)
    if not rows:
        raise InputError(
            f"the stores have no results in common\n{_contents(old)}\n{_contents(new)}"
        )
    tested = [row["p_value"] for row in rows if row["p_value"] is not None]
    cutoff = holm_cutoff(tested, false_alarm_rate)
    for row in rows:
        if row["p_value"] is None:
            row.update(p_value=1.0, verdict=IDENTICAL)
        else:
            row["verdict"] = CHANGED if row["p_value"] <= cutoff else WITHIN_ERROR
    table, factors = with_factors(rows, levels)
    notes = [_pairing([row["paired"] for row in rows]), *stores.unmatched()]
    if tested:
        rate = f"{100 * false_alarm_rate:g}%"
        notes.insert(1, f"{counted(len(tested), 'test')}, at a false-alarm rate of {rate} in all.")
    return Changes(factors, table, notes)


class _Stores:
    def __init__(
        self, old: Store, new: Store, measures: Sequence[Measure], known: Sequence[Known | None]
    ) -> None:
        self.old, self.new, self.measures = old, new, measures
        own, reference = new.manifest.measures, reference_estimator(new)
        before = ReadOptions(
            old, None, reference if reference in old.manifest.labels else None, own
        )
        if not own or (own, before.reference_label) == (
            old.manifest.measures,
            reference_estimator(old),
        ):
            before = replace(before, known=known[0])
        self.readings = before, ReadOptions(new, None, reference, known=known[1])
        self.compared: set[int] = set()
        self._usual = cache(self._find_usual)

    def cells(self) -> list[tuple[int, int]]:
        """Each shared cell's two positions. A factor that one store lacks must have one level."""
        factors = [store.manifest.factors for store in (self.old, self.new)]
        shared = [name for name in factors[1] if name in factors[0]]
        for name, levels in (factors[0] | factors[1]).items():
            if name not in shared and len(levels) > 1:
                raise InputError(f"only one store has the factor '{name}', so no cells match")
        old, new = (
            {tuple(cell.levels[name] for name in shared): at for at, cell in enumerate(cells)}
            for cells in (self.old.manifest.cells, self.new.manifest.cells)
        )
        return [(old[key], at) for key, at in new.items() if key in old]

    def terms(self) -> list[tuple[str, str]]:
        """The pairs of matching terms. Lone terms match whatever their names, as imports vary."""
        old, new = self.old.manifest.terms, self.new.manifest.terms
        imported = self.old.manifest.scenario is None or self.new.manifest.scenario is None
        if imported and len(old) == len(new) == 1:
            return [(old[0], new[0])]
        return [(term, term) for term in new if term in old]

    def rows(
        self, cells: tuple[int, int], labels: Sequence[str], terms: Sequence[tuple[str, str]]
    ) -> Iterator[dict[str, Any]]:
        sides = list(zip(self.readings, cells, strict=True))
        hold = all(fits_in_memory(*side) for side in sides)
        readers = [CellReader(*side, hold=hold) for side in sides]
        for label, pair in product(labels, terms):
            parties = list(zip(readers, pair, strict=True))
            if all(term in reader.terms(label) for reader, term in parties):
                yield from self._rows(parties, label)

    def _rows(self, parties: list[tuple[CellReader, str]], label: str) -> Iterator[dict[str, Any]]:
        sizes = [_done(reader, label, term) for reader, term in parties]
        if not (count := min(sizes)):
            return
        self.compared.add(parties[1][0].cell)
        old, new = (next(iter(reader.chunks(label, term)())) for reader, term in parties)
        keys = [reader.manifest.cells[reader.cell].data_key for reader, _ in parties]
        paired = (keys[0] is not None and keys[0] == keys[1]) or move_together(old, new)
        measures = self.measures or self._usual(label, old.has_truth and new.has_truth)
        names, measured = [measure.name for measure in measures], []
        for (reader, term), size in zip(parties, sizes, strict=True):
            if paired and size > count:
                reader = CellReader(replace(reader.reading, stop=count), reader.cell)
            measured.append(reader.influences(label, term, names))
        for name, gap in Contrast(measured[0], measured[1], paired).gaps(measures):
            yield {
                "estimator": label,
                "term": parties[1][1],
                "measure": name,
                "old": gap.old,
                "new": gap.new,
                "change": gap.new - gap.old,
                "mcse": gap.mcse,
                "p_value": gap.p_value,
                "paired": paired,
                "replicates": count,
            }

    def _find_usual(self, label: str, has_truth: bool) -> list[Measure]:
        shared = [d for d in self.old.diagnostics(label) if d in self.new.diagnostics(label)]
        own = self.new.manifest.measures
        names = [*([] if has_truth else ["mean"]), *USUAL_MEASURES, *own]
        names += [name + "_mean" for name in shared]
        return [describe_measure(name, own) for name in dict.fromkeys(names)]

    def unmatched(self) -> Iterator[str]:
        """Notes on what only one of the stores has, and on a change of level."""
        cells, terms = self.cells(), self.terms()
        stores = self.old, self.new
        for side, name in enumerate(("old", "new")):
            own, other = stores[side], stores[1 - side]
            parts = [
                f"estimator {x}" for x in own.manifest.labels if x not in other.manifest.labels
            ]
            matched = {pair[side] for pair in terms}
            parts += [f"term {term}" for term in own.manifest.terms if term not in matched]
            run = {
                pair[side]
                for pair in cells
                if pair[1] in self.compared or _has_results(other, pair[1 - side])
            }
            alone = set(range(len(own.manifest.cells))) - run
            if count := sum(_has_results(own, cell) for cell in alone):
                parts.append(counted(count, "cell"))
            if parts:
                yield f"Only in the {name} store, so not compared: {', '.join(parts)}."
        if (levels := [store.manifest.level for store in stores])[0] != levels[1]:
            yield f"The intervals' level was {levels[0]:g}, and is now {levels[1]:g}."


def _has_results(store: Store, cell: int) -> bool:
    return any(store.done(cell, label) for label in store.manifest.labels)


def _done(reader: CellReader, label: str, term: str) -> int:
    known = reader.known(label, term)
    return replicates_run(known) if known else reader.reading.store.done(reader.cell, label)


def _comparable(store: Store, names: Sequence[str]) -> list[Measure]:
    variables = diagnostic_measures(diagnostics_of(store))
    measures = dict.fromkeys(find_measure(n, variables, store.manifest.measures) for n in names)
    for measure in measures:
        if not measure.has_mcse:
            raise InputError(f"'{measure.name}' has no Monte Carlo error to judge a change by")
        if measure.name == "relative_precision":
            raise InputError("relative_precision rests on two estimators; compare their sd")
    return list(measures)


def _pairing(paired: Sequence[bool]) -> str:
    if all(paired):
        return "Paired: compared on the data sets that both stores saw."
    if any(paired):
        return f"Paired in {sum(paired):,} of {len(paired):,} results; other data sets differ."
    return "Not paired: the stores saw different data sets, so only larger changes can be seen."


def _contents(store: Store) -> str:
    manifest = store.manifest
    return (
        f"{store.location}: estimators {', '.join(manifest.labels)}; terms "
        f"{', '.join(manifest.terms)}; {counted(len(manifest.cells), 'cell')}"
    )
