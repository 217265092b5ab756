"""What a user's estimator returned, as numbers by quantity and term, joined into `Estimates`."""

import math
import re
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import suggest
from simstudy.inference.design import INTERCEPT
from simstudy.inference.estimates import QUANTITIES, TEST, Estimates, critical_values, wald_p_value
from simstudy.numerics.arrays import Booleans, Floats, covers
from simstudy.user_code.function import MalformedError

_INTERCEPTS = ("const", "(Intercept)", "intercept", "(intercept)")
_AS_FACTOR = re.compile(r"\b(?:C|as\.factor|factor)\(([^(),]*)(?:,(?:[^()]|\([^()]*\))*)?\)")
_LEVEL = re.compile(r"\[(?:T\.)?([^\]]*?)(?:\.0)?\]")
_SPELLINGS = (("np.", ""), ("**", "^"), ("`", ""), (" ", ""), ("::", ""), ("TRUE", "True"))


@lru_cache(maxsize=1024)
def position_of(term: str, names: tuple[Hashable, ...]) -> int | None:
    """A term's position among ``names``, under any usual spelling such as R's ``armb``.

    A study of tests takes a fit's only slope.
    """
    if term in names:
        return names.index(term)
    plain = [_plain(str(name)) for name in names]
    found = [at for at, name in enumerate(plain) if name == _plain(term)]
    if term == TEST:
        found = [at for at, name in enumerate(plain) if name != INTERCEPT]
    return found[0] if len(found) == 1 else None


def _plain(name: str) -> str:
    if name in _INTERCEPTS:
        return INTERCEPT
    name = _LEVEL.sub(r"\1", _AS_FACTOR.sub(r"\1", name))
    for theirs, ours in _SPELLINGS:
        name = name.replace(theirs, ours)
    return ":".join(sorted(name.split(":")))


Answer = dict[tuple[str, str] | str, Any]
"""Numbers by (quantity, term), and diagnostics by name. For a batch, each is an array."""

MOST_ENTRIES = 64
RAYS = "rays"
"""The diagnostic by which a result says that a lower limit above the upper one is meant."""
PREDICT = "predict"
"""The key under which a result may hold a function that predicts from a data set."""

_MEANT = {
    **{name.replace("_", ""): name for name in QUANTITIES if name != "df"},
    **dict.fromkeys(["stderr", "stderror", "standarderror"], "se"),
    **{"pval": "p_value", "cilower": "lower", "ciupper": "upper"},
    **{"conflow": "lower", "confhigh": "upper"},
}
"""Keys that would otherwise pass for diagnostics, and leave a measure silently empty."""
_ONE_NEEDED = ("estimate", "lower", "p_value")


@dataclass(frozen=True)
class Reader:
    """A reader of results. The function calls the terms ``names``, and quantities ``returns``.

    Without ``terms``, all that a result reports are read.
    """

    terms: tuple[str, ...]
    names: Mapping[str, str]
    returns: Mapping[str, Any]
    bare: str = "estimate"
    """The quantity that a number alone stands for."""

    def read(self, result: Mapping[Any, Any], count: int | None = None) -> Answer:
        """A result as an `Answer`. ``count`` is the batch's size, or None for one data set."""
        if self.returns:
            result = {key: _chosen(names, result) for key, names in self.returns.items()}
        elif "estimate" not in result and self.are_coefficients(tuple(result)):
            result = {"estimate": result}
        if len(result) > MOST_ENTRIES:
            raise MalformedError(f"it has more than {MOST_ENTRIES} entries")
        answer: Answer = {}
        is_plain = count is None and len(self.terms) == 1
        for key, value in result.items():
            if value is None:
                continue
            if key not in QUANTITIES:
                if key == PREDICT and callable(value):
                    continue
                if (meant := _check_diagnostic(key)) and meant not in result:
                    raise MalformedError(f"'{key}' should be spelt '{meant}'")
                answer[key] = _number(key, value, count)
            elif is_plain and isinstance(value, float):
                answer[key, self.terms[0]] = value
            else:
                by_term = self._by_term(key, value) if self.terms else _as_named(value, result)
                for term, number in by_term.items():
                    answer[key, term] = _number(key, number, count)
        if fault := _lack(tuple(answer)):
            raise MalformedError(fault if "lower" in fault else fault + _contents(result))
        return answer

    def are_coefficients(self, keys: tuple[Any, ...]) -> bool:
        """Whether a result with these keys is estimates by term."""
        if any(key in keys for key in _ONE_NEEDED) or self.bare == "p_value":
            return False
        return any(position_of(self.names.get(t, t), keys) is not None for t in self.terms)

    def _by_term(self, quantity: str, value: Any) -> Mapping[str, Any]:
        if not hasattr(value, "items"):
            if len(self.terms) == 1 or quantity == "df":
                return dict.fromkeys(self.terms, value)
            if quantity == "p_value" and TEST in self.terms:
                return {TEST: value}
            raise MalformedError(f"with several estimands, {quantity} maps each term to its value")
        given = dict(value.items())
        keys = tuple(given)
        places = {term: position_of(self.names.get(term, term), keys) for term in self.terms}
        found = {term: given[keys[at]] for term, at in places.items() if at is not None}
        if not found:
            name = self.names.get(self.terms[0], self.terms[0])
            raise MalformedError(
                f"{quantity} has no term '{name}'{suggest(name, map(str, keys))}"
                f" (terms: {{{self.terms[0]}: NAME}} gives the function's name for it)"
            )
        return {term: number for term, number in found.items() if number is not None}


def terms_in(answers: Iterable[Answer]) -> tuple[str, ...]:
    return tuple({key[1]: None for answer in answers for key in answer if isinstance(key, tuple)})


@lru_cache(maxsize=256)
def _lack(keys: tuple[tuple[str, str] | str, ...]) -> str | None:
    given = {key for key in keys if isinstance(key, tuple)}
    if not any(quantity in _ONE_NEEDED for quantity, _ in given):
        return "it has no 'estimate' or 'p_value'"
    if any((("lower", term) in given) != (("upper", term) in given) for _, term in given):
        return "it has only one of lower and upper"
    return None


def _contents(result: Mapping[Any, Any]) -> str:
    hint = suggest("estimate", map(str, result))
    if "mean" in hint or not result:
        return hint
    return f"; it has {', '.join(map(str, result)):.200} (returns: {{estimate: NAME}} picks one)"


def _as_named(value: Any, result: Mapping[Any, Any]) -> Mapping[str, Any]:
    if not hasattr(value, "items"):
        return {"estimate" if "estimate" in result else TEST: value}
    return {str(name): number for name, number in value.items() if number is not None}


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
        if quantity == "df" and ("se", key[1]) in answer and not value > 0:
            return "df is not positive"
        if quantity == "p_value" and not 0 <= value <= 1:
            return "malformed result: p_value is not between 0 and 1"
        if quantity == "lower" and math.inf > value > (upper := answer["upper", key[1]]):
            # Two rays leave out a stretch; if the estimate is in it, the limits were swapped.
            is_in_gap = upper < answer.get(("estimate", key[1]), math.nan) < value
            if is_in_gap and not answer.get(RAYS):
                return f"malformed result: lower is above upper; for two rays, return {RAYS}: true"
    return None


def quantity_meant(name: str) -> str | None:
    """The quantity of which this is another spelling, such as ``p.value``."""
    return _MEANT.get(re.sub(r"[ ._-]", "", name.lower()))


def _chosen(names: Any, result: Mapping[Any, Any]) -> Any:
    if isinstance(names, Mapping):
        return {term: _chosen(name, result) for term, name in names.items()}
    if names in result:
        return result[names]
    # R appends a value's own name to the one that it is given, as in c(slope = coef(fit)[2]).
    longer = [key for key in result if str(key).startswith(f"{names}.")]
    if len(longer) != 1:
        raise MalformedError(f"it has no '{names}'{suggest(names, map(str, result))}")
    return result[longer[0]]


def can_name_diagnostic(key: Any) -> bool:
    return isinstance(key, str) and re.fullmatch(r"\w[\w .%-]{0,99}", key) is not None


@cache
def _check_diagnostic(key: Any) -> str | None:
    """The quantity that the name resembles, if any."""
    if not can_name_diagnostic(key):
        raise MalformedError(f"{key!r:.60} cannot name a diagnostic")
    return quantity_meant(key)


def _number(name: str, value: Any, count: int | None) -> Any:
    if count is None and isinstance(value, float):
        return value
    if isinstance(value, MalformedError):  # A fault that matters only if this number is wanted.
        raise value
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":
        raise MalformedError(f"{name} is not a number but {type(value).__name__}")
    if count is None and array.size == 1:
        return float(array.item())
    if name == "df" and array.ndim == 0:
        return np.full(count or 1, float(array))
    if array.shape != (count,):
        raise MalformedError(f"{name} is not one number{' a replicate' if count else ''}")
    return array.astype(float)


class ResultRow(NamedTuple):
    """One replicate's answer, with any failure or warning."""

    answer: Answer
    failure: str | None = None
    warning: str | None = None


def estimates_of(rows: list[ResultRow], terms: tuple[str, ...], level: float) -> Estimates:
    """The replicates' answers, joined into `Estimates`."""
    terms = terms or terms_in(row.answer for row in rows) or (TEST,)
    keys = dict.fromkeys(key for row in rows if not row.failure for key in row.answer)

    def column(key: tuple[str, str] | str) -> Floats:
        if key not in keys:
            return np.full(len(rows), np.nan)
        return np.array([np.nan if row.failure else row.answer.get(key, np.nan) for row in rows])

    given = {name: np.stack([column((name, t)) for t in terms], axis=1) for name in QUANTITIES}
    if not np.isnan(given["se"]).all():
        given = _with_wald(level=level, **given)
    known = {name: None if np.isnan(each).all() else each for name, each in given.items()}
    return Estimates(
        terms,
        **known,  # type: ignore[arg-type]
        diagnostics={key: column(key) for key in keys if isinstance(key, str)},
        failures=_masks([row.failure for row in rows]),
        warnings=_masks([row.warning for row in rows]),
    )


@np.errstate(all="ignore")
def _with_wald(
    estimate: Floats,
    se: Floats,
    lower: Floats,
    upper: Floats,
    p_value: Floats,
    df: Floats,
    level: float,
) -> dict[str, Floats]:
    """The results with any missing limits or p-value filled in, from t or the normal.

    A p-value must not contradict the function's own limits, which need not be Wald's. It then uses
    the standard error that puts the limit on the side of zero where the function put it.
    """
    df = np.where(np.isnan(df) & ~np.isnan(se), np.inf, df)
    used = np.where(df > 0, df, np.inf)
    critical, alpha = critical_values(level, used), round(1 - level, 12)
    has_limits, is_inside = ~np.isnan(lower), (lower < estimate) & (estimate < upper)
    implied = np.where(estimate > 0, estimate - lower, upper - estimate) / critical
    wald = wald_p_value(estimate, np.where(is_inside & ~np.isnan(se), implied, se), used)
    agreeing = np.where(
        covers(lower, upper, 0.0), np.maximum(wald, alpha), np.minimum(wald, np.nextafter(alpha, 0))
    )
    return {
        "estimate": estimate,
        "se": se,
        "lower": np.where(has_limits, lower, estimate - critical * se),
        "upper": np.where(has_limits, upper, estimate + critical * se),
        "p_value": np.where(np.isnan(p_value), np.where(has_limits, agreeing, wald), p_value),
        "df": df,
    }


def _masks(texts: list[str | None]) -> dict[str, Booleans]:
    distinct = filter(None, dict.fromkeys(texts))
    return {text: np.array([other == text for other in texts]) for text in distinct}
