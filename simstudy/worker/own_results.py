"""Reading what a user's estimator returned."""

import math
import re
from collections.abc import Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np

from simstudy.errors import suggest
from simstudy.estimators.estimates import critical_value
from simstudy.store.layout import MOST_DIAGNOSTICS
from simstudy.worker.recording import REPORTED

Answer = dict[tuple[str, str] | str, Any]
"""Numbers by (quantity, term), and diagnostics by name. For a batch, each is an array."""

_MEANT = {
    **{name.replace("_", ""): name for name in REPORTED},
    **dict.fromkeys(["stderr", "stderror", "standarderror"], "se"),
    **{"pval": "p_value", "cilower": "lower", "ciupper": "upper"},
    **{"conflow": "lower", "confhigh": "upper"},
}
"""Keys that would otherwise pass for diagnostics, and leave a measure silently empty."""
_INTERCEPTS = {"const": "Intercept", "(Intercept)": "Intercept"}


class MalformedError(Exception):
    """A result that cannot be stored."""


def read_answer(result: Any, terms: tuple[str, ...], level: float, count: int | None) -> Answer:
    """``count`` is the batch's size, or None for one data set."""
    if not isinstance(result, dict):
        result = _as_mapping(result, level)
    answer: Answer = {}
    for key, value in result.items():
        if value is None:
            continue
        if key in REPORTED:
            for term, number in _by_term(key, value, terms).items():
                answer[key, term] = _number(key, number, count)
        else:
            if (meant := _check_diagnostic(key)) and meant not in result:
                raise MalformedError(f"'{key}' should be spelt '{meant}'")
            answer[key] = _number(key, value, count)
    if (
        len(answer) > MOST_DIAGNOSTICS + len(REPORTED) * len(terms)
        or len(result) > MOST_DIAGNOSTICS
    ):
        raise MalformedError(f"it has more than {MOST_DIAGNOSTICS} entries")
    _complete(answer, result, terms, level)
    return answer


def problem_with(answer: Answer) -> str | None:
    """Why the numbers of one data set cannot be used."""
    for key, value in answer.items():
        quantity = key[0] if isinstance(key, tuple) else None
        if quantity in ("estimate", "se", "p_value") and not math.isfinite(value):
            return f"{quantity} is not finite"
        if quantity in ("lower", "upper") and math.isnan(value):
            return f"{quantity} is not a number"
        if quantity == "se" and value < 0:
            return "malformed result: se is negative"
        if quantity == "p_value" and not 0 <= value <= 1:
            return "malformed result: p_value is not between 0 and 1"
        if quantity == "lower" and math.inf > value > answer["upper", key[1]]:
            return "malformed result: lower is above upper"
    return None


@cache
def _check_diagnostic(key: Any) -> str | None:
    """The quantity that the name resembles, if any."""
    if not isinstance(key, str) or not re.fullmatch(r"\w[\w .%-]{0,99}", key):
        raise MalformedError(f"{key!r:.60} cannot name a diagnostic")
    return _MEANT.get(re.sub(r"[ ._-]", "", key.lower()))


def _as_mapping(result: Any, level: float) -> Mapping[str, Any]:
    if hasattr(result, "conf_int") and hasattr(result, "params"):
        return _from_fitted_model(result, level)
    if isinstance(result, Real):
        return {"estimate": result}
    if hasattr(result, "_asdict"):
        return result._asdict()
    if hasattr(result, "items"):
        return dict(result.items())
    raise MalformedError(f"expected a mapping with 'estimate', not {type(result).__name__}")


def _from_fitted_model(result: Any, level: float) -> Mapping[str, Any]:
    """The results of statsmodels and of linearmodels, which name their standard errors apart."""
    is_linearmodels = hasattr(result, "std_errors")
    limits = np.asarray(result.conf_int(level if is_linearmodels else 1 - level))
    names = result.params.index if hasattr(result.params, "index") else result.model.exog_names
    se = result.std_errors if is_linearmodels else result.bse
    columns = (result.params, se, limits[:, 0], limits[:, 1], result.pvalues)
    return {
        quantity: dict(zip(names, np.asarray(column).tolist(), strict=True))
        for quantity, column in zip(REPORTED, columns, strict=True)
    }


def _by_term(quantity: str, value: Any, terms: tuple[str, ...]) -> Mapping[str, Any]:
    if not hasattr(value, "items"):
        if len(terms) > 1:
            raise MalformedError(f"with several estimands, {quantity} maps each term to its value")
        return {terms[0]: value}
    given = {_term_name(name): number for name, number in value.items()}
    if not any(term in given for term in terms):
        hint = suggest(terms[0], map(str, given))
        raise MalformedError(f"{quantity} has no term '{terms[0]}'{hint}")
    return {term: given[term] for term in terms if term in given}


@cache
def _term_name(name: Any) -> Any:
    """Other libraries' names for the intercept, and for a level that they hold as a float."""
    return _INTERCEPTS.get(name, name.replace(".0]", "]")) if isinstance(name, str) else name


def _number(name: str, value: Any, count: int | None) -> Any:
    if count is None and isinstance(value, float):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise MalformedError(f"{name} is not a number but {type(value).__name__}")
    if count is None and array.size == 1:
        return float(array.item())
    if array.shape != (count,):
        raise MalformedError(f"{name} is not one number{' a replicate' if count else ''}")
    return array.astype(float)


def _complete(answer: Answer, result: Any, terms: tuple[str, ...], level: float) -> None:
    """Give an estimate with a standard error and no limits its Wald interval."""
    if not any(("estimate", term) in answer or ("lower", term) in answer for term in terms):
        raise MalformedError(f"it has no 'estimate'{suggest('estimate', map(str, result))}")
    for term in terms:
        if (("lower", term) in answer) != (("upper", term) in answer):
            raise MalformedError("it has only one of lower and upper")
        if ("lower", term) not in answer and {("estimate", term), ("se", term)} <= answer.keys():
            half_width = critical_value(level) * answer["se", term]
            answer["lower", term] = answer["estimate", term] - half_width
            answer["upper", term] = answer["estimate", term] + half_width
