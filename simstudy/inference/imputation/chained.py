"""Chained equations: each incomplete variable's technique, and its draws given all the others."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from simstudy.inference.imputation import draws
from simstudy.inference.imputation.draws import draw_categories, orthonormalise_observed
from simstudy.inference.options import (
    FOR_CATEGORIES,
    FOR_TWO_VALUES,
    ImputationSettings,
    technique_key,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words

MOST_CATEGORIES = 50
WITHOUT_PREDICTORS = ("mean", "sample")

# The source of the coefficients, and whether noise is added.
_LINEAR = {
    "norm": (draws.POSTERIOR, True),
    "norm.boot": (draws.BOOTSTRAP, True),
    "norm.nob": (draws.ESTIMATED, True),
    "norm.predict": (draws.ESTIMATED, False),
    "mean": (draws.ESTIMATED, False),
    "pmm": (draws.POSTERIOR, False),
}
_FAR = 1e3


@dataclass(frozen=True, eq=False, kw_only=True)
class IncompleteData:
    """Incomplete data sets of one size, and what the analysis makes of them.

    Attributes
    ----------
    variables
        Name: (replicate, row), NaN where missing. A categorical holds its label's index.
    columns, build
        The names of the analysis's columns, and what makes them from such variables, as
        (replicate, column, row). Those that are derived from variables are predictors too.
    categorical
        The variables that are categorical.
    bounded
        Those that the analysis takes only in their observed range, as it does a count.
    optional
        Those that only choose or weight rows. They take part only where they have gaps.
    indicators
        Further predictors, each (replicate, row).
    clusters
        The labels of groups whose rows are alike, each (replicate, row).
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

    def take(self, positions: Integers, n: int | None = None) -> "IncompleteData":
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
        (replicate, row): the gaps whose values reach the model's columns.
    """

    technique: np.ndarray
    needed: Booleans
    failures: dict[str, Booleans]


def describe_gaps(source: IncompleteData, request: ImputationSettings) -> dict[str, Gaps]:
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
    """The number of distinct values in each replicate."""
    return 1 + (np.diff(np.sort(values, axis=1), axis=1) > 0).sum(axis=1)


def _choose(
    name: str, source: IncompleteData, request: ImputationSettings, bounded: Booleans
) -> tuple[np.ndarray, dict[str, Booleans]]:
    """Each replicate's technique, and any failures. One asked for all applies where it suits."""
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
    """``values`` as (data set, copy, row), with the gaps filled. See `draws` for the rest."""
    gaps = np.isnan(values)
    target, observed = np.where(gaps, 0.0, values), 1.0 - gaps
    out = np.empty((*streams.shape[:2], values.shape[1]))
    if technique == "sample":
        draws.draw_observed(target, observed, streams, out)
    elif technique in FOR_CATEGORIES:
        draw_categories(bases, ranks, target, observed, technique == "logreg.boot", streams, out)
    else:
        draws.draw_linear(bases, ranks, target, observed, *_LINEAR[technique], streams, out)
    if technique == "pmm":
        fitted = np.empty((len(values), 1, values.shape[1]))
        draws.draw_linear(bases, ranks, target, observed, draws.ESTIMATED, False, streams, fitted)
        means = np.where(gaps, np.inf, fitted[:, 0])
        order = means.argsort(axis=1, kind="stable")
        means, donors = (np.take_along_axis(each, order, axis=1) for each in (means, target))
        draws.draw_donors(means, donors, observed, streams, out)
    np.copyto(out, values[:, None], where=~gaps[:, None])
    return out


_SWEEPS = 10


class Chains:
    """One chain for each copy of replicates that have the same size and the same techniques.

    A variable's predictors are the other variables, those of the model's columns that do not
    depend on it, and the source's indicators.

    Parameters
    ----------
    needed
        For each incomplete variable, the gaps that reach the model's columns.
    streams
        (replicate, copy, word).
    """

    def __init__(
        self,
        source: IncompleteData,
        techniques: Mapping[str, str],
        needed: Mapping[str, Booleans],
        streams: Words,
    ) -> None:
        self._source, self._techniques, self._count = source, techniques, len(source.seeds)
        self._needed = {name: gaps.astype(float) for name, gaps in needed.items()}
        # A lone incomplete variable has nothing to converge to, and its copies share one fit.
        self._repeats = streams.shape[1] if len(techniques) > 1 else 1
        self._streams = streams.reshape(self._count * self._repeats, -1, streams.shape[2])
        self._given = {name: self._repeated(v) for name, v in self._source.variables.items()}
        self._levels = {
            name: _levels(values)
            for name, values in self._source.variables.items()
            if name in self._source.categorical
        }
        self._derived = self._derived_columns()
        self._others = [self._repeated(column) for column in source.indicators]
        self.failures: dict[str, Booleans] = {}
        self.warnings: dict[str, Booleans] = {}

    def run(self) -> dict[str, Floats]:
        """Every variable as (replicate × copy, row), without gaps."""
        current, n = dict(self._given), self._source.n
        if len(self._techniques) > 1:
            self._check_categories()
            for name in self._techniques:
                current[name] = self._draw(name, "sample", current)
        for _ in range(_SWEEPS if len(self._techniques) > 1 else 1):
            for name, technique in self._techniques.items():
                current[name] = self._draw(name, technique, current)
        rows = self._streams.shape[0] * self._streams.shape[1]
        return {
            name: values if len(values) == rows else values.repeat(rows // len(values), axis=0)
            for name, values in ((name, v.reshape(-1, n)) for name, v in current.items())
        }

    def _draw(self, name: str, technique: str, current: Mapping[str, Floats]) -> Floats:
        values = self._given[name]
        predictors = [] if technique in WITHOUT_PREDICTORS else [*self._predictors(name, current)]
        bases = np.stack([np.ones(values.shape), *(column for _, column in predictors)], axis=1)
        observed, ranks = 1.0 - np.isnan(values), np.empty(len(values), dtype=np.int64)
        unseen = np.zeros(bases.shape[:2], dtype=bool)
        orthonormalise_observed(bases, observed, self._repeated(self._needed[name]), ranks, unseen)
        self._note(self.failures, too_few(name), observed.sum(axis=1) <= ranks)
        for at in np.flatnonzero(unseen.any(axis=0)):
            if other := predictors[at - 1][0]:
                self._note_unseen(name, other, unseen[:, at])
        return draw(technique, values, bases, ranks, self._streams).reshape(-1, values.shape[1])

    def _predictors(self, name: str, current: Mapping[str, Floats]) -> Iterator[tuple[str, Floats]]:
        """Each column, after the name of the variable or term to which it belongs."""
        for other, values in current.items():
            if other in self._source.optional and other not in self._techniques:
                continue
            if other in self._levels and other != name:
                yield from ((other, values == level) for level in self._levels[other])
            elif other != name:
                yield other, values
        if self._derived:
            # The gaps make every column that depends on the variable NaN, and so unused.
            columns = self._source.build({**current, name: self._given[name]})
            yield from ((self._source.columns[j], columns[:, j]) for j in self._derived)
        yield from (("", column) for column in self._others)

    def _derived_columns(self) -> list[int]:
        """The model's columns that are not just a variable or one of its indicators."""
        variables = self._source.variables

        def is_plain(term: str, column: Floats) -> bool:
            if term in variables and term not in self._levels:
                return np.array_equal(column, variables[term], equal_nan=True)
            return bool((column == 1).all()) or any(
                np.array_equal(column, _indicator(variables[name], level), equal_nan=True)
                for name, levels in self._levels.items()
                if name in term
                for level in levels
            )

        terms, columns = self._source.columns, self._source.build(variables)
        return [j for j, term in enumerate(terms) if not is_plain(term, columns[:, j])]

    def _check_categories(self) -> None:
        """Note each category in which no known member has an incomplete variable observed."""
        variables = self._source.variables
        for other in self._techniques:
            distinct = distinct_values(variables[other])
            discrete = (distinct == 2) | (other in self._levels)
            for name, technique in self._techniques.items():
                if name != other and technique not in WITHOUT_PREDICTORS and discrete.any():
                    with_name = np.where(np.isnan(variables[name]), np.nan, variables[other])
                    with_need = np.where(self._needed[name], variables[other], with_name)
                    lost = distinct_values(with_name) < distinct_values(with_need)
                    self._note_unseen(name, other, discrete & lost)

    def _note_unseen(self, name: str, other: str, concerned: Booleans) -> None:
        """Warn that ``name``'s dependence on ``other`` is unknown; fail if the model needs it."""
        if not concerned.any():
            return
        variables, cause = self._source.variables, f"'{name}' is never observed at some value of"
        in_model = np.ones(self._count, dtype=bool)
        if other in variables:
            known = {key: np.nan_to_num(values) for key, values in variables.items()}
            blank = known | {other: np.full(known[other].shape, np.nan)}
            gaps = (np.isnan(self._source.build(each)) for each in (blank, known))
            in_model = np.greater(*gaps).max(axis=(1, 2))
        concerned = concerned.reshape(len(in_model), -1).max(axis=1)
        self._note(self.failures, f"{cause} '{other}', so cannot be imputed", concerned & in_model)
        self._note(self.warnings, f"{cause} '{other}', which is ignored", concerned & ~in_model)

    def _note(self, notes: dict[str, Booleans], text: str, concerned: Booleans) -> None:
        if concerned.any():
            by_replicate = concerned.reshape(self._count, -1).max(axis=1)
            notes[text] = notes.get(text, False) | by_replicate

    def _repeated(self, values: Floats) -> Floats:
        return values if self._repeats == 1 else values.repeat(self._repeats, axis=0)


def too_few(name: str) -> str:
    return f"'{name}' has too few observed values to impute from"


def predictor_count(source: IncompleteData) -> int:
    """An upper bound on the number of predictors, by which to size a batch."""
    groups = (source.variables[name] for name in source.categorical & source.variables.keys())
    return len(source.columns) + len(source.variables) + sum(len(_levels(g)) for g in groups)


def _levels(values: Floats) -> Floats | Integers:
    return np.unique(values[~np.isnan(values)])


def _indicator(values: Floats, level: float) -> Floats:
    return np.where(np.isnan(values), np.nan, values == level)
