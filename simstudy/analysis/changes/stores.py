"""Match two stores by cell, estimator and term, and judge every measure."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any

from simstudy.analysis.changes.contrast import Contrast, move_together
from simstudy.analysis.changes.result import CHANGED, IDENTICAL, WITHIN_ERROR, Changes
from simstudy.analysis.significance import holm_cutoff
from simstudy.analysis.summary.catalogue import diagnostic_measures, find_measure
from simstudy.analysis.summary.frames import counted, with_factors
from simstudy.analysis.summary.sample import Sample, read_sample
from simstudy.errors import InputError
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
) -> Changes:
    """Test each measure that the stores share, at one false-alarm rate for them all.

    ``chosen`` holds positions among the new store's cells.
    """
    measures = _comparable(new, measures)
    stores = _Stores(old, new)
    terms = stores.terms()
    labels = [label for label in new.manifest.labels if label in old.manifest.labels]
    cells = [pair for pair in stores.cells() if pair[1] in chosen]
    rows, levels = [], []
    for pair, label, term in product(cells, labels, terms):
        for row in stores.rows(pair, label, term, measures):
            rows.append(row)
            levels.append(new.manifest.cells[pair[1]].levels)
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


@dataclass(frozen=True)
class _Stores:
    old: Store
    new: Store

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
        self, cells: tuple[int, int], label: str, terms: tuple[str, str], measures: Sequence[str]
    ) -> Iterator[dict[str, Any]]:
        sides = list(zip((self.old, self.new), cells, terms, strict=True))
        count = min(store.done(cell, label) for store, cell, _ in sides)
        if not count or any(
            t not in store.manifest.estimator(label).terms for store, _, t in sides
        ):
            return

        def read(stop: int | None) -> list[Sample]:
            return [read_sample(store, cell, label, term, stop=stop) for store, cell, term in sides]

        old, new = read(count)
        keys = [store.manifest.cells[cell].data_key for store, cell, _ in sides]
        paired = (keys[0] is not None and keys[0] == keys[1]) or move_together(old, new)
        if not paired:
            old, new = read(None)
        contrast = Contrast(old, new, (self.old.manifest.level, self.new.manifest.level), paired)
        for name in measures or _usual(contrast, old.has_truth and new.has_truth):
            if gap := contrast.gap(name):
                yield {
                    "estimator": label,
                    "term": terms[1],
                    "measure": name,
                    "old": gap.old,
                    "new": gap.new,
                    "change": gap.new - gap.old,
                    "mcse": gap.mcse,
                    "p_value": gap.p_value,
                    "paired": paired,
                    "replicates": count,
                }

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
            run = {pair[side] for pair in cells if _has_results(other, pair[1 - side])}
            alone = set(range(len(own.manifest.cells))) - run
            if count := sum(_has_results(own, cell) for cell in alone):
                parts.append(counted(count, "cell"))
            if parts:
                yield f"Only in the {name} store, so not compared: {', '.join(parts)}."
        if (levels := [store.manifest.level for store in stores])[0] != levels[1]:
            yield f"The intervals' level was {levels[0]:g}, and is now {levels[1]:g}."


def _has_results(store: Store, cell: int) -> bool:
    return any(store.done(cell, label) for label in store.manifest.labels)


def _usual(contrast: Contrast, has_truth: bool) -> list[str]:
    diagnostics = [name + "_mean" for name in contrast.diagnostics]
    return [*([] if has_truth else ["mean"]), *USUAL_MEASURES, *diagnostics]


def _comparable(store: Store, names: Sequence[str]) -> list[str]:
    diagnostics = chain.from_iterable(map(store.diagnostics, store.manifest.labels))
    variables = diagnostic_measures(diagnostics)
    measures = dict.fromkeys(find_measure(name, variables) for name in names)
    for measure in measures:
        if not measure.has_mcse:
            raise InputError(f"'{measure.name}' has no Monte Carlo error to judge a change by")
        if measure.name == "relative_precision":
            raise InputError("relative_precision rests on two estimators; compare their sd")
    return [measure.name for measure in measures]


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
