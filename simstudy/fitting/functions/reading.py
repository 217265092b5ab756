"""From a function's results to rows of numbers: as they stand, and by the code under ``read``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from simstudy.estimators.estimates import QUANTITIES, TEST
from simstudy.fitting.results import python_objects, r_objects
from simstudy.fitting.results.answers import Answer, Reader
from simstudy.fitting.results.terms import position_of
from simstudy.user_code.function import MalformedError

Place = tuple[str, ...]
"""The name of a result or a diagnostic, and perhaps a term."""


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
        """Of what the result reports by itself: "results", "any_results" or "nothing"."""
        given = {place[0] for place in self.codes}
        if "estimate" in given or not self.needs_results:
            return "nothing"
        is_enough = given & {"p_value", "lower"} or (given and self.reader.bare == "p_value")
        return "any_results" if is_enough else "results"

    def of_python(
        self, result: Any, data: Any, count: int | None, reported: Any = None
    ) -> list[Answer]:
        """``count`` is the size of a batch, or None for one data set.

        ``reported`` stands for what the result reports, if it cannot be read itself.
        """
        names = {"fit": result, "data": data, "np": np}
        values = [eval(code, names) for code in self._compiled]
        if reported is not None:
            result = reported
        elif not isinstance(result, dict) and isinstance(result, Real):
            result = {self.reader.bare: result}
        answer = self._answer(lambda: python_objects.as_mapping(result, self.level), count)
        if count is None:
            return [self._with_codes(answer, values)]
        columns = (values.tolist() for values in answer.values())
        return [dict(zip(answer, row, strict=True)) for row in zip(*columns, strict=True)]

    def of_r(self, result: Any, values: Sequence[Any] = ()) -> Answer:
        """From what results.R and calls.R made of them."""

        def mapping() -> Mapping[Any, Any]:
            if result is None:
                raise MalformedError("it has no results")
            return r_objects.as_mapping(result, self.reader, self.level)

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
            if name not in QUANTITIES:
                answer[name] = _number(name, value)
            else:
                found = {term[0]: value} if term else self._by_term(name, value)
                answer |= {(name, term): _number(name, x) for term, x in found.items()}
        return answer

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
