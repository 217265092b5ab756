"""Match two stores by cell, estimator and term, and judge every measure."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

from simstudy.analysis.changes.contrast import Contrast, move_together
from simstudy.analysis.changes.result import CHANGED, IDENTICAL, WITHIN_ERROR, Changes
from simstudy.analysis.measures.paired import replicates_run
from simstudy.analysis.significance import holm_cutoff
from simstudy.analysis.summary.catalogue import describe_measure, diagnostic_measures, find_measure
from simstudy.analysis.summary.defining import diagnostics_of
from simstudy.analysis.summary.frames import counted, with_factors
from simstudy.analysis.summary.reading import CellReader, Known, Reading, fits_in_memory
from simstudy.analysis.summary.reference import reference_estimator
from simstudy.errors import InputError
from simstudy.scenario.measure_names import Measure
from simstudy.store.reader import Store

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
        before = Reading(old, None, reference if reference in old.manifest.labels else None, own)
        if not own or (own, before.reference_label) == (
            old.manifest.measures,
            reference_estimator(old),
        ):
            before = replace(before, known=known[0])
        self.readings = before, Reading(new, None, reference, known=known[1])
        self.compared: set[int] = set()
        self._usual = cache(self._find_usual)

    def cells(self) -> list[tuple[int, int]]:
        """Positions of the same cell. A factor that one store lacks may have one level only."""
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
        """A lone term matches the other's whatever its name, which other software may not give."""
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
