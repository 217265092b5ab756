"""How many replicates a cell needs for its Monte Carlo standard errors to meet their targets."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.analysis.summary.reading import CellReader, ReadOptions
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
    always_fails: bool = False

    @property
    def needed(self) -> float:
        """The replicates at which it would meet its target."""
        excess = self.mcse / self.target
        return self.replicates * excess * excess


def achieved(
    store: Store, cell: int, targets: Mapping[str, float], stop: int
) -> Iterator[Achieved]:
    """The MCSE reached for each target that applies, from the first ``stop`` replicates."""
    reader = CellReader(ReadOptions(store, stop), cell)
    for label in store.manifest.labels:
        for term in reader.terms(label):
            if not store.manifest.in_scenario(cell, label, term):
                continue
            influences = reader.influences(label, term, targets)
            for name, target in targets.items():
                if influences.count(name):
                    mcse = _mcse(influences, name)
                    yield Achieved(label, term, name, mcse, target, influences.replicates)
                elif influences.measures["n_failed"] and not influences.measures["n_ok"]:
                    yield Achieved(label, term, name, math.nan, target, influences.replicates, True)


def _mcse(influences: Influences, name: str) -> float:
    if describe_measure(name, influences.expressions.definitions).kind != "proportion":
        return float(influences.measures[name + "_mcse"])
    # Two more of each outcome, so that a run does not stop early for having seen few misses.
    count = influences.count(name)
    share = (influences.measures[name] * count + 2) / (count + 4)
    return math.sqrt(share * (1 - share) / count)


def next_round(done: int, needed: float, cap: int) -> int:
    """The next round's size. It stops short of a distant need, which is only a rough estimate."""
    aim = needed * _MARGIN if needed <= _NEAR * done else min(needed / 2, _MOST_GROWTH * done)
    return min(_GRAIN * math.ceil(max(aim, 1.05 * done) / _GRAIN), cap)
