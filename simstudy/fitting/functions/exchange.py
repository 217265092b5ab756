"""The data sets that a user's function is given, and the reading of what it returns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from simstudy.estimators.complete_cases import packed
from simstudy.fitting.functions import library_results
from simstudy.fitting.functions.answers import Answer, Reader, position_of
from simstudy.fitting.sample import PARENT, ROW, Sample
from simstudy.fitting.scope import Scope
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import AlteredOriginals
from simstudy.inference.estimates import QUANTITIES, TEST
from simstudy.language.syntax import Name
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.user_code.function import MalformedError


def replicate_numbers(sample: Sample) -> list[int]:
    """The numbers of the replicates from which a sample's data sets come."""
    assert sample.batch is not None
    return (sample.batch.first + sample.origins()[PARENT][:, 0].astype(int)).tolist()


@np.errstate(all="ignore")
def data_sets(
    sample: Sample,
    scope: Scope,
    names: Collection[str],
    groupings: Collection[str] = (),
    rows: Booleans | None = None,
) -> Batch:
    """Every variable of the sample's batch, whether or not the sample holds it.

    Parameters
    ----------
    names
        The steps that become columns, and the variables to which ``scope`` gives other values.
    groupings
        The variables that are labelled anew where a resample has a cluster more than once.
    rows
        Those to keep.
    """
    source = sample.batch
    assert source is not None
    columns, categories = {}, dict(source.categories)
    for name in dict.fromkeys([*sorted(sample.altered), *names]):
        value = scope.look_up(name)
        columns[name] = sample.whole(value.compute(sample))
        if labels := scope.original.look_up(name).labels:
            behind = scope.variable_behind(name)
            categories[name] = tuple(scope.variables.categories.get(behind, labels))
    for name in groupings:
        if (key := scope.tracer.carried_key("groups", Name(name))) in sample.variables:
            known = scope.variables.categories.get(name)
            columns[name] = _renumbered(sample[key], sample[name], sample.rows, bool(known))
            if known:
                categories[name] = _with_room(known, int(np.nanmax(columns[name])) + 1)
    if not columns and rows is None and ROW not in sample.variables:
        return source
    picked, sizes = columns | sample.origins(), sample.sizes
    if rows is not None:
        picked, sizes = {name: packed(x, rows) for name, x in picked.items()}, rows.sum(axis=1)
    parents, positions = picked.pop(PARENT)[:, 0].astype(int), picked.pop(ROW).astype(int)
    own = Batch(0, sample.count, picked, _of(categories, picked), sample.incomplete, sizes=sizes)

    def is_held(name: str) -> bool:
        return rows is None and name in sample.variables and not source.originals

    unchanged = {
        name: sample[name] if is_held(name) else values[..., parents[:, None], positions]
        for name, values in source.variables.items()
        if name not in picked
    }
    variables = {**source.variables, **unchanged, **picked}
    whole = replace(own, variables=variables, categories=_of(categories, variables))
    if not source.originals:
        return whole
    lengths = [None] * sample.count if sizes is None else sizes.tolist()
    kept = [each[:length] for each, length in zip(positions, lengths, strict=True)]
    return replace(whole, originals=AlteredOriginals(source, parents, kept, own))


def _of(categories: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: labels for name, labels in categories.items() if name in names}


def _renumbered(labels: Floats, original: Floats, present: Booleans, from_zero: bool) -> Floats:
    """Consecutive numbers in the data sets whose labels were changed, as code may expect them."""
    values = np.array(original)
    for at in np.flatnonzero((present & (np.abs(labels - original) > 0)).any(axis=1)):
        rows = present[at] & ~np.isnan(labels[at])
        values[at, rows] = np.unique(labels[at, rows], return_inverse=True)[1] + (not from_zero)
    return values


def _with_room(labels: Sequence[Any], count: int) -> tuple[Any, ...]:
    return (*labels, *(f"copy {at + 1}" for at in range(count - len(labels))))


Place = tuple[str, ...]
"""The name of a result or a diagnostic, and perhaps a term."""

COVARIANCE = "(covariance)"
COVARIANCE_IN_R = (
    "local({v <- as.matrix(stats::vcov(fit)); "
    "setNames(c(v), outer(rownames(v), colnames(v), paste, sep = '\\n'))})"
)
COVARIANCE_IN_PYTHON = (
    "{a + chr(10) + b: x for (a, b), x in "
    "(fit.cov_params() if hasattr(fit, 'cov_params') else fit.cov).stack().items()}"
)
"""Under `COVARIANCE`, ``read`` gives a number for each pair of names, with a newline between."""


def covariance_key(first: str, second: str) -> str:
    """The diagnostic under which an answer holds the covariance of two terms."""
    return f"covariance of {first} and {second}"


@dataclass(frozen=True, eq=False)
class ResultReader:
    """
    Attributes
    ----------
    reader
        It reads what the result reports by itself.
    read
        As the scenario has it. A key that names one of the terms gives that term's estimate.
    needs_results
        Whether anything is asked of the function that ``read`` may not give.
    """

    reader: Reader
    read: Mapping[str, Any]
    level: float
    needs_results: bool = True

    @cached_property
    def codes(self) -> dict[Place, str]:
        codes: dict[Place, str] = {}
        for name, given in self.read.items():
            if isinstance(given, Mapping):
                codes |= {(name, term): code for term, code in given.items()}
            else:
                codes[("estimate", name) if name in self.reader.terms else (name,)] = given
        return codes

    @cached_property
    def wanted(self) -> str:
        """What is needed of the result's own report: "results", "any_results" or "nothing"."""
        given = {place[0] for place in self.codes}
        if "estimate" in given or not self.needs_results:
            return "nothing"
        is_enough = given & {"p_value", "lower"} or (given and self.reader.bare == "p_value")
        return "any_results" if is_enough else "results"

    def of_python(
        self, result: Any, data: Any, count: int | None, reported: Any = None
    ) -> list[Answer]:
        """The answers in a Python result. ``count`` is a batch's size, or None for one data set.

        ``reported`` stands for what the result reports, if it cannot be read itself.
        """
        names = {"fit": result, "data": data, "np": np}
        values = [eval(code, names) for code in self._compiled]
        if reported is not None:
            result = reported
        elif not isinstance(result, dict) and isinstance(result, Real):
            result = {self.reader.bare: result}
        answer = self._answer(lambda: library_results.python_mapping(result, self.level), count)
        if count is None:
            return [self._with_codes(answer, values)]
        columns = (values.tolist() for values in answer.values())
        return [dict(zip(answer, row, strict=True)) for row in zip(*columns, strict=True)]

    def of_r(self, result: Any, values: Sequence[Any] = ()) -> Answer:
        """The answer in an R result, as results.R and calls.R have passed it on."""

        def mapping() -> Mapping[Any, Any]:
            if result is None:
                raise MalformedError("it has no results")
            return library_results.r_mapping(result, self.reader, self.level)

        by_name = [dict(zip(names, x, strict=True)) if names else x for x, names in values]
        return self._with_codes(self._answer(mapping, None), by_name)

    @cached_property
    def _compiled(self) -> list[Any]:
        return [compile(code, "<read>", "eval") for code in self.codes.values()]

    def _answer(self, mapping: Any, count: int | None) -> Answer:
        try:
            return {} if self.wanted == "nothing" else self.reader.read(mapping(), count)
        except MalformedError:
            if self.wanted == "results":
                raise
        return {}

    def _with_codes(self, answer: Answer, values: Sequence[Any]) -> Answer:
        if not values:
            return answer
        if {"se", "df"} & {place[0] for place in self.codes}:  # The rest follows from them.
            follow = ("lower", "upper", "p_value")
            answer = {k: x for k, x in answer.items() if isinstance(k, str) or k[0] not in follow}
        for (name, *term), value in zip(self.codes, values, strict=True):
            if name == COVARIANCE:
                answer |= self._covariances(value)
            elif name not in QUANTITIES:
                answer[name] = _number(name, value)
            else:
                found = {term[0]: value} if term else self._by_term(name, value)
                answer |= {(name, term): _number(name, x) for term, x in found.items()}
        return answer

    def _covariances(self, given: Mapping[str, float]) -> Answer:
        names = tuple(dict.fromkeys(pair.partition("\n")[0] for pair in given))
        places = {x: position_of(self.reader.names.get(x, x), names) for x in self.reader.terms}
        own = [(term, names[at]) for term, at in places.items() if at is not None]
        return {covariance_key(a, b): float(given[f"{x}\n{y}"]) for a, x in own for b, y in own}

    def _by_term(self, quantity: str, value: Any) -> dict[str, Any]:
        terms = self.reader.terms
        if not hasattr(value, "items") or len(value) == 1:
            if len(terms) > 1 and quantity != "df":
                raise MalformedError(f"with several estimands, read {quantity} for each term")
            has_estimate = self.wanted != "any_results" or ("estimate",) in self.codes
            return dict.fromkeys(terms or ["estimate" if has_estimate else TEST], value)
        given = dict(value.items())
        names = tuple(given)
        places = {x: position_of(self.reader.names.get(x, x), names) for x in terms}
        found = {term: given[names[at]] for term, at in places.items() if at is not None}
        if terms and not found:
            raise MalformedError(f"read's {quantity} has no term '{terms[0]}'")
        return found or {str(name): number for name, number in given.items()}


def _number(name: str, value: Any) -> float:
    array = np.asarray(list(value.values()) if isinstance(value, dict) else value)
    if array.size != 1 or array.dtype.kind not in "fiub":
        raise MalformedError(f"read's {name} is not one number")
    return float(array.item())
