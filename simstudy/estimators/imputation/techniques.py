"""Which technique imputes a variable, and its draws given the predictors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simstudy.estimators.imputation import linear
from simstudy.estimators.imputation.categories import draw_categories
from simstudy.estimators.imputation.options import (
    FOR_CATEGORIES,
    FOR_TWO_VALUES,
    Request,
    technique_key,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words

MOST_CATEGORIES = 50
WITHOUT_PREDICTORS = ("mean", "sample")

# The source of the coefficients, and whether noise is added.
_LINEAR = {
    "norm": (linear.POSTERIOR, True),
    "norm.boot": (linear.BOOTSTRAP, True),
    "norm.nob": (linear.ESTIMATED, True),
    "norm.predict": (linear.ESTIMATED, False),
    "mean": (linear.ESTIMATED, False),
    "pmm": (linear.POSTERIOR, False),
}
_FAR = 1e3


@dataclass(frozen=True, eq=False, kw_only=True)
class Source:
    """Incomplete data sets of one size, and what the analysis makes of them.

    Attributes
    ----------
    variables
        Name: (replicate, subject), NaN where missing. A categorical holds its label's index.
    columns, build
        The names of the analysis's columns, and what makes them from such variables, as
        (replicate, column, subject). Those that are derived from variables are predictors too.
    categorical
        The variables that are categorical.
    bounded
        Those that the analysis takes only in their observed range, as it does a count.
    optional
        Those that only choose or weight rows. They take part only where they have gaps.
    indicators
        Further predictors, each (replicate, subject).
    clusters
        The labels of groups whose rows are alike, each (replicate, subject).
    """

    variables: Mapping[str, Floats]
    columns: tuple[str, ...]
    build: Callable[[Mapping[str, Floats]], Floats]
    seeds: Words
    categorical: frozenset[str] = frozenset()
    bounded: frozenset[str] = frozenset()
    optional: frozenset[str] = frozenset()
    indicators: tuple[Floats, ...] = ()
    clusters: tuple[Floats, ...] = ()

    @property
    def n(self) -> int:
        return next(iter(self.variables.values())).shape[1]

    def take(self, positions: Integers, n: int | None = None) -> "Source":
        """The first ``n`` rows of these replicates."""
        return replace(
            self,
            variables={name: x[positions, :n] for name, x in self.variables.items()},
            seeds=self.seeds[positions],
            indicators=tuple(x[positions, :n] for x in self.indicators),
            clusters=tuple(x[positions, :n] for x in self.clusters),
        )


class Gaps(NamedTuple):
    """One incomplete variable in a batch.

    Attributes
    ----------
    technique
        Each replicate's, and empty where it has no gap.
    needed
        (replicate, subject): the gaps whose values reach the model's columns.
    """

    technique: np.ndarray
    needed: Booleans
    failures: dict[str, Booleans]


def describe_gaps(source: Source, request: Request) -> dict[str, Gaps]:
    """For each variable that is incomplete in some replicate."""
    incomplete = {name: v for name, v in source.variables.items() if np.isnan(v).any()}
    filled = dict(source.variables) | {
        name: np.where(np.isnan(values), np.fmax.reduce(values, axis=1)[:, None], values)
        for name, values in incomplete.items()
    }
    usual = source.build(filled) if incomplete else np.empty(0)
    described = {}
    for name, values in incomplete.items():
        # Extreme values in the gaps show where they matter, and whether any number will do.
        gaps, low = np.isnan(values), np.fmin.reduce(values, axis=1)[:, None]
        far = _FAR * (1 + np.fmax.reduce(np.abs(values), axis=1)[:, None])
        trials = [low] if name in source.categorical else [-far, far]
        built = [source.build(filled | {name: np.where(gaps, x, values)}) for x in trials]
        moved = np.any([columns != usual for columns in built], axis=0)
        bounded = np.any([np.isnan(c) > np.isnan(usual) for c in built], axis=(0, 2, 3))
        bounded |= name in source.bounded
        technique, failures = _choose(name, source, request, bounded)
        described[name] = Gaps(
            np.where(gaps.any(axis=1), technique, ""),
            gaps & moved.any(axis=1),
            {reason: mask & gaps.any(axis=1) for reason, mask in failures.items()},
        )
    return described


def distinct_values(values: Floats) -> Integers:
    """How many each replicate has."""
    return 1 + (np.diff(np.sort(values, axis=1), axis=1) > 0).sum(axis=1)


def _choose(
    name: str, source: Source, request: Request, bounded: Booleans
) -> tuple[np.ndarray, dict[str, Booleans]]:
    """A technique that is asked for all variables is used for those that it suits."""
    distinct, by_name = distinct_values(source.variables[name]), dict(request.by_name)
    binary = distinct <= 2
    discrete = binary | (name in source.categorical)
    technique = np.where(discrete, "polyreg", np.where(bounded, "pmm", "norm"))
    if key := technique_key(name, by_name, source.variables):
        technique = np.full(len(binary), by_name[key])
    elif request.for_all in FOR_CATEGORIES:
        suits = binary if request.for_all in FOR_TWO_VALUES else discrete
        technique = np.where(suits, request.for_all, technique)
    elif request.for_all == "sample" or (request.for_all and name not in source.categorical):
        technique = np.full(len(binary), request.for_all)
    return technique, {
        f"logreg cannot impute '{name}', which has more than two values": (
            np.isin(technique, FOR_TWO_VALUES) & ~binary
        ),
        f"polyreg cannot impute '{name}', which has more than {MOST_CATEGORIES} values": (
            (technique == "polyreg") & (distinct > MOST_CATEGORIES)
        ),
    }


def draw(technique: str, values: Floats, bases: Floats, ranks: Integers, streams: Words) -> Floats:
    """``values`` as (data set, copy, subject), with the gaps filled. See `linear` for the rest."""
    gaps = np.isnan(values)
    target, observed = np.where(gaps, 0.0, values), 1.0 - gaps
    out = np.empty((*streams.shape[:2], values.shape[1]))
    if technique == "sample":
        linear.draw_observed(target, observed, streams, out)
    elif technique in FOR_CATEGORIES:
        draw_categories(bases, ranks, target, observed, technique == "logreg.boot", streams, out)
    else:
        linear.draw_linear(bases, ranks, target, observed, *_LINEAR[technique], streams, out)
    if technique == "pmm":
        fitted = np.empty((len(values), 1, values.shape[1]))
        linear.draw_linear(bases, ranks, target, observed, linear.ESTIMATED, False, streams, fitted)
        means = np.where(gaps, np.inf, fitted[:, 0])
        order = means.argsort(axis=1, kind="stable")
        means, donors = (np.take_along_axis(each, order, axis=1) for each in (means, target))
        linear.draw_donors(means, donors, observed, streams, out)
    np.copyto(out, values[:, None], where=~gaps[:, None])
    return out
