"""From an estimator's answers, tile by tile, to replicates as the store holds them."""

from collections.abc import Mapping

import numpy as np

from simstudy.estimators.estimates import QUANTITIES, TEST, Estimates, by_term
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.store.replicates import FAILED, WARNED, Replicates, join_columns, message_id

_LONGEST_MESSAGE = 500


def record(
    first: int,
    tiles: list[Estimates],
    lengths: list[int],
    terms: Mapping[str, str],
    truths: Mapping[str, Floats],
    *,
    checked: bool = False,
) -> Replicates:
    """Only ``terms`` are kept, and of a failed replicate only the first reason.

    Each of them maps to the estimator's own name for it.

    Unless the tiles are already ``checked``, a result that is not a number fails its replicate.
    """
    notes = _Notes(sum(lengths))
    start = 0
    for tile, length in zip(tiles, lengths, strict=True):
        notes.mark(tile.failures, FAILED, start)
        notes.mark(tile.warnings, WARNED, start)
        start += length
    values = join_columns([_by_term(tile, terms) for tile in tiles], lengths)
    diagnostics = join_columns([tile.diagnostics for tile in tiles], lengths)
    if not checked:
        for (quantity, _), column in values.items():
            notes.mark(non_finite(quantity, column), FAILED)
        if not values:
            notes.mark({"the model lacks every estimand": np.ones(start, dtype=bool)}, FAILED)
    values |= {("truth", term): truths[term] for term in terms if term in truths}
    if (failed := notes.status == FAILED).any():
        values = {key: np.where(failed, np.nan, column) for key, column in values.items()}
        diagnostics = {key: np.where(failed, np.nan, column) for key, column in diagnostics.items()}
    used = set(np.unique(notes.message).tolist()) if notes.texts else set()
    return Replicates(
        first,
        notes.status,
        values,
        {name: column for name, column in diagnostics.items() if not np.isnan(column).all()},
        notes.message if notes.texts else None,
        {message: text for message, text in notes.texts.items() if message in used},
    )


def non_finite(quantity: str, values: Floats) -> dict[str, Booleans]:
    """A reason and the rows that fail for it. Limits and degrees of freedom may be infinite."""
    if quantity in ("lower", "upper", "df"):
        return {f"{quantity} is not a number": np.isnan(values)}
    return {f"{quantity} is not finite": ~np.isfinite(values)}


class _Notes:
    def __init__(self, count: int) -> None:
        self.status, self.message = np.zeros(count), np.zeros(count)
        self.texts: dict[int, str] = {}

    def mark(self, masks: Mapping[str, Booleans], state: float, start: int = 0) -> None:
        for text, mask in masks.items():
            if np.count_nonzero(mask):
                rows = start + np.flatnonzero(mask)
                rows = rows[self.status[rows] < state]
                message = message_id(text := text[:_LONGEST_MESSAGE])
                self.status[rows], self.message[rows], self.texts[message] = state, message, text


def _by_term(tile: Estimates, terms: Mapping[str, str]) -> dict[tuple[str, str], Floats]:
    """A test that stands under an estimand estimates something else, so it gives its p-value."""
    found = by_term(tile, list(terms.values()))
    return {
        (quantity, term): found[quantity, source]
        for quantity in QUANTITIES
        for term, source in terms.items()
        if (quantity, source) in found and (quantity == "p_value" or TEST not in {source} - {term})
    }
