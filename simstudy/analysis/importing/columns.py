"""From the columns that a user names, in a long or a wide table, to one long table of results."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.importing.long_table import MOST_ESTIMATORS, Key, LongTable
from simstudy.arguments import named
from simstudy.errors import InputError, suggest
from simstudy.files.columns import matching_columns, numeric_column, place, source_of
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.measure_names import TEST

Columns = str | Sequence[str | None] | None
"""One column, or one for each estimator of a wide table."""

_RESULTS = ("estimate", "se", "lower", "upper", "p_value")
_SHARED = ("truth", "df", "label", "estimand")
"""One of these may serve every column."""
_NONE = (None, "", "-")
_TERM_AND_VALUE = re.compile(r"(.+?)=([^=,]+)(?:,|$)")


def long_table(
    frame: pd.DataFrame,
    given: Mapping[str, Any],
    level: float,
    *,
    by: Sequence[str],
    estimator: str | None,
    term: str | None,
    replicate: str | None,
) -> LongTable:
    """``given`` has the columns of each result, and the rest of `_SHARED`."""
    if frame.empty:
        raise InputError("the data have no rows")
    for role, key, column in (("label", "estimator", estimator), ("estimand", "term", term)):
        if given[role] is not None and column is not None:
            raise InputError(f"give {named(key)} or {named(role)}, not both")
    by_term = {role: _by_term(frame, given[role]) for role in ("truth", "df")}
    groups = _groups({**given, **{role: each for role, each in by_term.items() if each}})
    main = "estimate" if groups[0]["estimate"] else "p_value"
    if given["df"] is not None and not any(group["se"] for group in groups):
        raise InputError("df is for intervals made from the standard errors: give se too")
    terms = [str(g["estimand"] or ("theta" if main == "estimate" else TEST)) for g in groups]
    term_key = _key(frame, term, terms)
    for role, each in by_term.items():
        _check_terms(role, each, term_key.names)
    row_terms = np.array(term_key.names)[term_key.codes].reshape(len(groups), -1)
    parts = [_values(frame, g, main, level, own) for g, own in zip(groups, row_terms, strict=True)]
    absent = np.full(len(frame), np.nan)
    quantities = dict.fromkeys(name for part in parts for name in part)
    values = {
        name: np.concatenate([part.get(name, absent) for part in parts]) for name in quantities
    }
    are_terms = len(set(terms)) == len(terms)
    labels = [str(g["label"] or (groups[0] if are_terms else g)[main]) for g in groups]
    if len(set(zip(labels, terms, strict=True))) < len(groups):
        raise InputError(
            "two columns have the same estimator and estimand; give each its own label"
        )
    return LongTable(
        frame.iloc[np.tile(np.arange(len(frame)), len(groups))] if groups[1:] else frame,
        values,
        by=by,
        estimators=_key(frame, estimator, labels),
        terms=term_key,
        replicate=replicate,
    )


def _by_term(frame: pd.DataFrame, given: Any) -> dict[str, str]:
    """From texts such as ``slope=0.5,variance=2``. Empty if ``given`` is anything else."""
    found: dict[str, str] = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        if not isinstance(text, str) or "=" not in text or matching_columns(frame, text):
            return {}
        if _TERM_AND_VALUE.sub("", text).strip():
            raise InputError(f"give each term a value, as in slope=0.5,variance=2, not '{text}'")
        for term, value in _TERM_AND_VALUE.findall(text):
            if found.setdefault(term.strip(), value.strip()) != value.strip():
                raise InputError(f"the term '{term.strip()}' is given two values")
    return found


def _check_terms(role: str, given: Mapping[str, str], terms: Sequence[str]) -> None:
    for term in given:
        if term not in terms:
            raise InputError(f"{named(role)}: there is no term '{term}'{suggest(term, terms)}")
    if given and (lacking := [term for term in terms if term not in given]):
        raise InputError(f"{named(role)} has no value for the term '{lacking[0]}'")


def _groups(given: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What is given for each column of estimates, or else of p-values."""
    lists = {
        role: list(each) if isinstance(each, list | tuple) else [each]
        for role, each in given.items()
        if each is not None
    }
    main = "estimate" if lists.get("estimate") else "p_value"
    if not (count := len(lists.get(main, ()))) or any(each in _NONE for each in lists[main]):
        raise InputError("name the column that holds the estimates, or for a test its p-values")
    if count > MOST_ESTIMATORS:
        raise InputError(f"{count:,} columns are more than the {MOST_ESTIMATORS} allowed")
    if main == "estimate" and "truth" not in lists:
        raise InputError(f"give the true value, as a number or a column: {named('truth')}")
    for role, each in lists.items():
        if len(each) == 1 and role in _SHARED:
            each *= count
        if len(each) > count == 1 and role in ("truth", "df"):
            raise InputError(
                f"{named(role)} has {len(each)} values for one column; say which term each is "
                f"for, as in {named(role, 'slope=0.5,variance=2')}"
            )
        if len(each) != count:
            raise InputError(
                f"{named(main)} names {count} column{'s' * (count > 1)}, and {named(role)} "
                f"{len(each)}; give one for each, with - where there is none"
            )
    return [
        {
            role: None if (one := lists.get(role, [None] * count)[at]) in _NONE else one
            for role in given
        }
        for at in range(count)
    ]


def _key(frame: pd.DataFrame, column: str | None, names: Sequence[str]) -> Key:
    """For the frame's rows, once for each group: by the column, by the group's name, or by both."""
    distinct = list(dict.fromkeys(names))
    groups = np.repeat([distinct.index(name) for name in names], len(frame))
    if column is None:
        return Key(groups, list(distinct))
    own = Key.of(frame, column)
    labels = [f"{a} {b}" for a in own.names for b in distinct] if distinct[1:] else own.names
    return Key(np.tile(own.codes, len(names)) * len(distinct) + groups, list(labels))


def _values(
    frame: pd.DataFrame, given: Mapping[str, Any], main: str, level: float, terms: np.ndarray
) -> dict[str, Floats]:
    """Each quantity that the store will hold, for every row. ``terms`` has each row's term."""
    values = {role: numeric_column(frame, given[role]) for role in _RESULTS if given[role]}
    truth, df = given["truth"], given["df"]
    if ("lower" in values) != ("upper" in values):
        raise InputError("give the columns of both limits, lower and upper, or of neither")
    if "se" in values and main != "estimate":
        raise InputError("standard errors need the column of their estimates")
    values["truth"] = _number_or_column(frame, math.nan if truth is None else truth, "truth", terms)

    def refuse(is_wrong: Booleans, cause: str) -> None:
        if len(rows := np.flatnonzero(is_wrong & np.isfinite(values[main]))):
            raise InputError(f"{place(frame, rows[0])}: {cause}")

    if truth is not None:
        refuse(~np.isfinite(values["truth"]), f"the truth, '{truth}', is missing or infinite")
    if "p_value" in values:
        is_wrong = np.abs(values["p_value"] - 0.5) > 0.5
        refuse(is_wrong, f"the p-value '{given['p_value']}' is not between 0 and 1")
    if "lower" in values:
        cause = f"the lower limit '{given['lower']}' is above the upper, '{given['upper']}'"
        refuse(values["lower"] > values["upper"], cause)
    if df is not None:
        values["df"] = _number_or_column(frame, df, "df", terms)
        refuse(values["df"] <= 0, f"the degrees of freedom, '{df}', are not positive")
    if "se" in values:
        refuse(values["se"] < 0, f"the standard error '{given['se']}' is negative")
        values = _with_wald_results(values, level)
    return values


def _with_wald_results(values: dict[str, Floats], level: float) -> dict[str, Floats]:
    """A row without limits gets them from its standard error, and a p-value if none is given.

    A row with limits of its own gets no such p-value, which might contradict them.
    """
    from scipy.special import stdtr, stdtrit

    estimate, se = values["estimate"], values["se"]
    degrees, absent = values.get("df", math.inf), np.full(len(se), np.nan)
    lower, upper = values.get("lower", absent), values.get("upper", absent)
    lacks = np.isnan(lower) & np.isnan(upper)
    with np.errstate(all="ignore"):
        margin = stdtrit(degrees, (1 + level) / 2) * se
        return {
            "p_value": np.where(lacks, 2 * stdtr(degrees, -np.abs(estimate / se)), np.nan),
            **values,
            "lower": np.where(lacks, estimate - margin, lower),
            "upper": np.where(lacks, estimate + margin, upper),
        }


def _number_or_column(frame: pd.DataFrame, given: Any, role: str, terms: np.ndarray) -> Floats:
    if isinstance(given, Mapping):
        values = np.full(len(frame), np.nan)
        for term, each in given.items():
            np.copyto(values, _number_or_column(frame, each, role, terms), where=terms == term)
        return values
    if isinstance(given, str) and matching_columns(frame, given):
        return numeric_column(frame, given)
    try:
        return np.full(len(frame), float(given))
    except (TypeError, ValueError):
        hint = suggest(str(given), map(str, frame.columns))
        raise InputError(
            f"{source_of(frame)}: the {role} '{given}' is neither a number nor a column{hint}"
        ) from None
