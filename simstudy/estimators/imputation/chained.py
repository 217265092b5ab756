"""Chained equations: each incomplete variable in turn is drawn given all the others."""

from collections.abc import Iterator, Mapping

import numpy as np

from simstudy.estimators.imputation.linear import orthonormalise_observed
from simstudy.estimators.imputation.techniques import (
    WITHOUT_PREDICTORS,
    Source,
    distinct_values,
    draw,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words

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
        source: Source,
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
        """Every variable as (replicate × copy, subject), without gaps."""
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
        """Imputed members would hide that no known member of a category has a variable observed."""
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
        """Nothing says how ``name`` depends on ``other``. That is fatal if the model asks."""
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


def predictor_count(source: Source) -> int:
    """An upper bound, by which to size a batch."""
    groups = (source.variables[name] for name in source.categorical & source.variables.keys())
    return len(source.columns) + len(source.variables) + sum(len(_levels(g)) for g in groups)


def _levels(values: Floats) -> Floats | Integers:
    return np.unique(values[~np.isnan(values)])


def _indicator(values: Floats, level: float) -> Floats:
    return np.where(np.isnan(values), np.nan, values == level)
