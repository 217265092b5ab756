"""Replicates that other software made, from a long or a wide table to a store's arrays."""

import keyword
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.arguments import named
from simstudy.errors import InputError, suggest
from simstudy.files.columns import (
    categorical_column,
    find_column,
    is_numeric,
    matching_columns,
    numeric_column,
    place,
    source_of,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.scenario.measure_names import SUMMARY_NAMES, TEST
from simstudy.store.manifest import CellRecord, EstimatorRecord, Level
from simstudy.store.replicates import FAILED, OK, Replicates, message_id

MOST_ESTIMATORS = MOST_TERMS = 100
MOST_SERIES = 20_000
"""The most cells times estimators in an import."""
MOST_SUMMARY_ENTRIES = 1_000_000
"""The most combinations of levels, times estimators and terms."""

_NO_ROW = "the table has no row for this replicate"
_NO_ESTIMATE = "the estimate is missing or infinite"


@dataclass(frozen=True)
class Key:
    """A column that sorts rows into groups: each row's position among the labels."""

    codes: Integers
    labels: list[Level]

    @classmethod
    def of(cls, frame: pd.DataFrame, column: str) -> "Key":
        codes, labels = categorical_column(frame, column)
        if len(missing := np.flatnonzero(np.isnan(codes))):
            raise InputError(f"{place(frame, missing[0])}: column '{column}' has no value")
        counts = np.bincount(codes.astype(np.int64))
        if 2 * counts.min() <= np.median(counts) and is_numeric(frame, column):
            # A word may be a level beside numbers, as in 1, 5, all; a rare one is a slip.
            numeric_column(frame.iloc[counts[codes.astype(np.int64)] == counts.min()], column)
        if any(isinstance(label, str) or math.isinf(label) for label in labels):
            labels = [str(label) for label in labels]
        if len(set(labels)) < len(labels):
            raise InputError(f"{source_of(frame)}: two values of '{column}' have the same label")
        return cls(codes.astype(np.int64), labels)

    @property
    def names(self) -> list[str]:
        return [str(label) for label in self.labels]


class LongTable:
    """A table with one row for each cell, estimator, replicate and term, in any order."""

    def __init__(
        self,
        frame: pd.DataFrame,
        values: dict[str, Floats],
        *,
        by: Sequence[str],
        estimators: Key,
        terms: Key,
        replicate: str | None,
    ) -> None:
        self.values, self.estimators, self.terms = values, estimators, terms
        self._main = "estimate" if "estimate" in values else "p_value"
        self.factors = _factors(frame, by)
        self._check_size(frame)
        keys = {name: key.codes for name, key in self.factors.items()} or {"": terms.codes * 0}
        self._cells = [
            rows for _, rows in sorted(pd.DataFrame(keys).groupby([*keys]).indices.items())
        ]
        if len(self._cells) * len(estimators.labels) > MOST_SERIES:
            raise InputError(
                f"{source_of(frame)}: {len(self._cells):,} cells times {len(estimators.labels)} "
                f"estimators exceed {MOST_SERIES:,}; is each 'by' column a factor of the design?"
            )
        groups = pd.DataFrame(np.column_stack([*keys.values(), estimators.codes, terms.codes]))
        if replicate is None:
            self._ids = groups.groupby(list(groups)).cumcount().to_numpy()
        else:
            self._ids = Key.of(frame, replicate).codes
            _refuse_repeats(frame, groups.assign(id=self._ids), replicate)

    def estimator_records(self) -> list[EstimatorRecord]:
        return [
            EstimatorRecord(label=label, terms=self._terms_of(self.estimators.codes == code))
            for code, label in enumerate(self.estimators.names)
        ]

    def cell_records(self) -> list[CellRecord]:
        return [
            CellRecord(
                levels={name: key.labels[key.codes[rows[0]]] for name, key in self.factors.items()},
                truths=self._truths(rows),
                requested={label: int(at.max()) + 1 for label, _, at in self._series(rows)},
            )
            for rows in self._cells
        ]

    def replicates(self) -> Iterator[tuple[int, str, Replicates]]:
        """Each cell's position, an estimator's label, and its replicates there."""
        for cell, rows in enumerate(self._cells):
            truths = self._truths(rows)
            for label, own, positions in self._series(rows):
                yield cell, label, self._gather(own, positions, truths)

    def _series(self, rows: Integers) -> Iterator[tuple[str, Integers, Integers]]:
        """Each estimator's rows in a cell, and their positions among the cell's replicates."""
        positions = np.unique(self._ids[rows], return_inverse=True)[1]
        codes = self.estimators.codes[rows]
        for code in np.unique(codes):
            yield self.estimators.names[code], rows[codes == code], positions[codes == code]

    def _terms_of(self, rows: np.ndarray) -> list[str]:
        return [self.terms.names[code] for code in np.unique(self.terms.codes[rows])]

    def _truths(self, rows: Integers) -> dict[str, float | None]:
        truths: dict[str, float | None] = {}
        for code, term in enumerate(self.terms.names):
            given = self.values["truth"][rows[self.terms.codes[rows] == code]]
            distinct = np.unique(given[np.isfinite(given)])
            truths[term] = float(distinct[0]) if len(distinct) == 1 else None
        return truths

    def _gather(
        self, rows: Integers, positions: Integers, truths: dict[str, float | None]
    ) -> Replicates:
        count = int(positions.max()) + 1
        usable = np.isfinite(self.values[self._main][rows])
        message = np.full(count, float(message_id(_NO_ROW)))
        message[positions] = message_id(_NO_ESTIMATE)
        message[positions[usable]] = 0
        values = {}
        for term in self._terms_of(rows):
            kept = usable & (self.terms.codes[rows] == self.terms.names.index(term))
            for quantity, column in self.values.items():
                spread = np.full(count, np.nan)
                spread[positions[kept]] = column[rows[kept]]
                is_constant = quantity == "truth" and truths[term] is not None
                if quantity == self._main or not (is_constant or np.isnan(spread).all()):
                    values[quantity, term] = spread
        texts = {message_id(text): text for text in (_NO_ROW, _NO_ESTIMATE)}
        return Replicates(
            0,
            np.where(message == 0, OK, FAILED),
            values,
            message=message if message.any() else None,
            texts={key: text for key, text in texts.items() if key in message},
        )

    def _check_size(self, frame: pd.DataFrame) -> None:
        for what, key, most in (
            ("estimators", self.estimators, MOST_ESTIMATORS),
            ("terms", self.terms, MOST_TERMS),
        ):
            if len(key.labels) > most:
                raise InputError(
                    f"{source_of(frame)}: {len(key.labels):,} {what} are more than the {most} "
                    "allowed; is that the right column?"
                )
        keys = (*self.factors.values(), self.estimators, self.terms)
        if math.prod(len(key.labels) for key in keys) > MOST_SUMMARY_ENTRIES:
            sizes = ", ".join(
                f"{name} has {len(key.labels):,}" for name, key in self.factors.items()
            )
            raise InputError(
                f"{source_of(frame)}: the factors' levels ({sizes}) make a summary of more than "
                f"{MOST_SUMMARY_ENTRIES:,} entries"
            )


def _factors(frame: pd.DataFrame, by: Sequence[str]) -> dict[str, Key]:
    factors = {}
    for column in dict.fromkeys(str(find_column(frame, name)) for name in by):
        name = _factor_name(column)
        if name in factors:
            raise InputError(
                f"{source_of(frame)}: two factors would be called '{name}'; rename one"
            )
        factors[name] = Key.of(frame, column)
    return factors


def _factor_name(column: str) -> str:
    """A name that a condition can use, and that the summary does not."""
    name = re.sub(r"\W+", "_", column).strip("_")
    if not name.isidentifier():
        name = f"factor_{name}"
    reserved = name in SUMMARY_NAMES or name in ("replicate", "replicates")
    return f"{name}_" if reserved or (keyword.iskeyword(name) and name != "lambda") else name


def _refuse_repeats(frame: pd.DataFrame, keys: pd.DataFrame, replicate: str) -> None:
    if len(repeats := np.flatnonzero(keys.duplicated())):
        first = np.flatnonzero((keys == keys.iloc[repeats[0]]).all(axis=1))[0]
        raise InputError(
            f"{place(frame, repeats[0])}: this repeats the '{replicate}' of row "
            f"{frame.index[first]}; name the column that tells them apart as the estimator, "
            "the term or a 'by' factor"
        )


Columns = str | Sequence[str | None] | None
"""One column, or one for each estimator of a wide table."""

_RESULTS = ("estimate", "se", "lower", "upper", "p_value")
_SHARED = ("truth", "df", "label", "estimand")
"""The arguments of which one value may serve every column of a wide table."""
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
    """A table in long form. ``given`` has each result's columns, and the rest of `_SHARED`."""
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
    """A text for each term, from such as ``slope=0.5,variance=2``; empty for anything else."""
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
    """The key of the rows, repeated for each group: from the column, the group's name or both."""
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
    """The results, with Wald's limits and p-value in the rows that have only a standard error.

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
