"""A sample as a measure's expression sees it."""

from collections.abc import Mapping

import numpy as np

from simstudy.analysis.measures.sample import Edge, Sample, resized
from simstudy.analysis.measures.series import rejections
from simstudy.language.calls.registry import FUNCTIONS
from simstudy.numerics import confidence_sets
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.measures.compiler import Replicated, Source, Statistic, covering
from simstudy.scenario.measures.words import DEVIATION
from simstudy.store.replicates import FAILED, WARNED


class ResultsByName(Replicated):
    """The `Replicated` context for one piece of the sample of ``term``."""

    def __init__(
        self, sample: Sample, term: str, level: float, statistics: Mapping[Statistic, float]
    ) -> None:
        self.sample, self.term, self.level, self.statistics = sample, term, level, statistics
        self._latest: tuple[object, list[Floats]] = (None, [])

    def has_run(self) -> Booleans:
        return ~np.isnan(self.sample.outcomes())

    def result(self, name: str, source: Source) -> Floats:
        sample = self._sample(source)
        return self._row(None if sample is None else _result(name, sample, self.level))

    def diagnostic(self, name: str, source: Source) -> Floats:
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
        own, reference = Source(self.term), Source(self.term, is_reference=True)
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

    def _sample(self, source: Source) -> Sample | None:
        sample = self.sample.reference if source.is_reference else self.sample
        if sample is None or source.term == self.term:
            return sample
        return sample.other_terms.get(source.term)

    def _row(self, values: Floats | None) -> Floats:
        return resized(np.empty(0) if values is None else values, len(self.sample))[np.newaxis]


def _result(name: str, sample: Sample, level: float) -> Floats | None:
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
                confidence_sets.length(lower, upper)
                if is_length
                else covering(lower, upper, sample.truth)
            )
    return sample.errors() if name == DEVIATION else getattr(sample, name)
