"""How many replicates a cell needs for its Monte Carlo standard errors to meet their targets."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import NamedTuple

from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.analysis.summary.paired import Influences
from simstudy.analysis.summary.reference import reference_estimator
from simstudy.analysis.summary.sample import read_sample
from simstudy.store.reader import Store

FIRST_ROUND = 200
_GRAIN = 100
_MARGIN = 1.02
_NEAR, _MOST_GROWTH = 4, 16


class Achieved(NamedTuple):
    """The MCSE of one measure, from ``replicates`` of an estimator."""

    estimator: str
    term: str
    measure: str
    mcse: float
    target: float
    replicates: int

    @property
    def needed(self) -> float:
        """The replicates at which it would meet its target."""
        excess = self.mcse / self.target
        return self.replicates * excess * excess


def achieved(
    store: Store, cell: int, targets: Mapping[str, float], stop: int
) -> Iterator[Achieved]:
    """For each target that applies, from the cell's first ``stop`` replicates alone."""
    manifest = store.manifest
    for label, term in product(manifest.labels, manifest.terms):
        if term not in manifest.estimator(label).terms:
            continue
        sample = read_sample(store, cell, label, term, stop=stop)
        if not len(sample):
            continue
        if "relative_precision" in targets:
            reference = reference_estimator(store)
            sample = sample.against(read_sample(store, cell, reference, term, stop=stop))
        influences = Influences(sample, level=manifest.level)
        for name, target in targets.items():
            if count := influences.count(name):
                mcse = _mcse(influences.measures, name, count)
                yield Achieved(label, term, name, mcse, target, len(sample))


def _mcse(measures: Mapping[str, float], name: str, count: int) -> float:
    if describe_measure(name).kind != "proportion":
        return float(measures[name + "_mcse"])
    # Two more of each outcome, so that a run of 200 without a miss does not claim an MCSE of 0.
    share = (measures[name] * count + 2) / (count + 4)
    return math.sqrt(share * (1 - share) / count)


def next_round(done: int, needed: float, cap: int) -> int:
    """A distant need is only approached, since it was estimated from few replicates."""
    aim = needed * _MARGIN if needed <= _NEAR * done else min(needed / 2, _MOST_GROWTH * done)
    return min(_GRAIN * math.ceil(max(aim, 1.05 * done) / _GRAIN), cap)
