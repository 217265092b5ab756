"""Replicates made by other software, from a long table to a store's manifest and arrays."""

import keyword
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.files.columns import (
    categorical_column,
    find_column,
    is_numeric,
    numeric_column,
    place,
    source_of,
)
from simstudy.numerics.arrays import Floats, Integers
from simstudy.scenario.measure_names import SUMMARY_NAMES
from simstudy.store.manifest import CellRecord, EstimatorRecord, Level
from simstudy.store.replicates import FAILED, OK, Replicates, message_id

MOST_ESTIMATORS = MOST_TERMS = 100
MOST_SERIES = 20_000
"""Cells times estimators."""
MOST_SUMMARY_ENTRIES = 1_000_000
"""Every combination of levels, times estimators and terms."""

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
    """One row for each cell, estimator, replicate and term, in any order."""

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
