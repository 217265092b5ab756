"""Our value for a printed figure, on the paper's scale and by the paper's rules."""

import math
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.comparison.tables import Figure
from simstudy.analysis.significance import degrees_of_freedom
from simstudy.analysis.summary.catalogue import MEASURES
from simstudy.analysis.summary.paired import Influences
from simstudy.analysis.summary.reference import reference_estimator
from simstudy.analysis.summary.sample import Sample, read_sample, resized
from simstudy.errors import InputError, suggest
from simstudy.numerics import confidence_sets
from simstudy.numerics.arrays import Booleans
from simstudy.store.reader import Store


@dataclass(frozen=True)
class Reproduced:
    """Of ``replicates`` run, the value rests on ``used``; ``dropped`` were left out by rule."""

    value: float
    mcse: float
    degrees: float
    replicates: int
    used: int
    dropped: int
    failed: int
    unstable: bool


class CellReader:
    """Measures one cell, from its first ``stop`` replicates."""

    def __init__(self, store: Store, cell: int, stop: int | None) -> None:
        self.store, self.cell, self.stop = store, cell, stop
        self._measured: dict[tuple[object, ...], tuple[Influences, int]] = {}

    def reproduce(self, figure: Figure) -> Reproduced:
        name, reading = figure.ours.name, figure.reading
        rule = figure.outliers and (figure.outliers.by, figure.outliers.drop, figure.replicates)
        paired = name == "relative_precision"
        key = (figure.estimator, figure.term, rule, reading.finite, paired)
        if key not in self._measured:
            sample = self._kept(figure, paired)
            self._measured[key] = Influences(sample, level=self.store.manifest.level), len(sample)
        influences, replicates = self._measured[key]
        measures, used = influences.measures, influences.count(name)
        if name not in MEASURES and measures["n_ok"]:
            self._check_diagnostic(figure)
        influence = abs(influences[name]) if reading.absolute else influences[name]
        return Reproduced(
            value=reading.scale * float(influence.value),
            mcse=reading.scale * float(measures.get(name + "_mcse", math.nan)),
            degrees=degrees_of_freedom(influence.terms, used),
            replicates=replicates,
            used=used,
            dropped=int(measures["n_trimmed"]),
            failed=int(measures["n_failed"]),
            unstable=any(measures[flag] for flag in figure.ours.flags),
        )

    def _sample(self, label: str, term: str) -> Sample:
        return read_sample(self.store, self.cell, label, term, stop=self.stop)

    def _kept(self, figure: Figure, paired: bool) -> Sample:
        sample = self._sample(figure.estimator, figure.term)
        if paired:
            reference = reference_estimator(self.store)
            sample = sample.against(self._sample(reference, figure.term))
        if rule := figure.outliers:
            judge = self._sample(rule.by, figure.term) if rule.by else sample
            count = round(rule.drop * len(sample) / figure.replicates)
            sample = sample.keeping(_without_largest(judge, count, len(sample)))
        if figure.reading.finite and sample.lower is not None and sample.upper is not None:
            bounded = confidence_sets.length(sample.lower, sample.upper) != np.inf
            sample = sample.keeping(bounded)
        return sample

    def _check_diagnostic(self, figure: Figure) -> None:
        known = self.store.diagnostics(figure.estimator)
        name = figure.ours.name.rpartition("_")[0]
        if name not in known:
            raise InputError(
                f"{figure.place}: {figure.estimator} has no diagnostic '{name}'"
                f"{suggest(name, known)}"
            )


def _without_largest(sample: Sample, count: int, length: int) -> Booleans:
    """All but the ``count`` replicates with the largest absolute error."""
    keep = np.ones(length, dtype=bool)
    if (errors := sample.errors()) is not None:
        keep[np.argsort(-np.abs(resized(errors, length)), kind="stable")[:count]] = False
    return keep
