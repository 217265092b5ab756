"""One estimator's results for consecutive replicates of one cell, with their messages."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats

OK, WARNED, FAILED = 0.0, 1.0, 2.0
QUANTITIES = ("estimate", "se", "lower", "upper", "p_value", "truth", "df")

Key = TypeVar("Key")


@dataclass(frozen=True, eq=False)
class Replicates:
    """One estimator's results in one cell. Position i holds replicate ``first + i``.

    Attributes
    ----------
    status
        `OK`, `WARNED` (kept, and counted) or `FAILED`; NaN if it has not been run.
    values
        By (quantity, term), for those of `QUANTITIES` that exist; NaN where a replicate failed.
        ``lower`` and ``upper`` follow `simstudy.numerics.arrays`.
    diagnostics
        By name; NaN where a replicate failed.
    message
        The id of each replicate's failure or warning, 0 for none; None if there are none at all.
    texts
        The text of each id. It is filled for writing; `Store.message` looks an id up.
    """

    first: int
    status: Floats
    values: Mapping[tuple[str, str], Floats] = field(default_factory=dict)
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    message: Floats | None = None
    texts: Mapping[int, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.status)

    @property
    def run(self) -> Booleans:
        return ~np.isnan(self.status)

    @property
    def ok(self) -> Booleans:
        return self.status < FAILED

    @property
    def failed(self) -> Booleans:
        return self.status == FAILED


def message_id(text: str) -> int:
    """An id that depends on the text alone, and that a float holds exactly."""
    digest = hashlib.blake2b(text.encode(errors="replace"), digest_size=6).digest()
    return int.from_bytes(digest, "little") + 1


def concatenate(pieces: Sequence[Replicates]) -> Replicates:
    """Join consecutive pieces. A column that a piece lacks is NaN there."""
    if len(pieces) == 1:
        return pieces[0]
    lengths = [len(piece) for piece in pieces]
    message = None
    if any(piece.message is not None for piece in pieces):
        message = np.concatenate(
            [np.zeros(len(piece)) if piece.message is None else piece.message for piece in pieces]
        )
    return Replicates(
        pieces[0].first,
        np.concatenate([piece.status for piece in pieces]),
        values=join_columns([piece.values for piece in pieces], lengths),
        diagnostics=join_columns([piece.diagnostics for piece in pieces], lengths),
        message=message,
        texts={key: text for piece in pieces for key, text in piece.texts.items()},
    )


def join_columns(
    pieces: Sequence[Mapping[Key, Floats]], lengths: Sequence[int]
) -> dict[Key, Floats]:
    return {
        key: np.concatenate(
            [
                piece[key] if key in piece else np.full(length, np.nan)
                for piece, length in zip(pieces, lengths, strict=True)
            ]
        )
        for key in dict.fromkeys(key for piece in pieces for key in piece)
    }


MOST_KINDS = 100
"""The most kinds of warning kept for an estimator. Failures may have twice as many."""
OTHERS = "other messages, of too many kinds to keep"

_NUMBER = r"[-+]?(?:0x[0-9a-fA-F]+|(?:\d+(?:,\d{3})*(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)"
_SLOT = re.compile(rf"<({_NUMBER}) to ({_NUMBER})>|(?<![\w.])({_NUMBER})", re.ASCII)


def kind_of(text: str) -> str:
    """The text without its numbers. Digits within a name, as in X1, stay."""
    return _SLOT.sub("\0", text)


def widened(text: str, other: str) -> str:
    """One text for two messages of a kind, in either order, as in "F is <0.2 to 9.1>"."""
    others = _SLOT.finditer(other)

    def span(slot: re.Match[str]) -> str:
        numbers = {*slot.groups(), *next(others, slot).groups()} - {None}
        low, *rest = sorted(numbers, key=lambda number: (_value(number), number))
        return f"<{low} to {rest[-1]}>" if rest else low

    return _SLOT.sub(span, text)


def file_messages(replicates: Replicates, known: dict[int, str]) -> Floats | None:
    """The id of each replicate's kind of message, or NaN. ``known`` is brought up to date."""
    if replicates.message is None:
        return None
    given, positions = np.unique(replicates.message, return_inverse=True)
    of_failures = set(replicates.message[replicates.failed].tolist())
    ids = []
    for message in given.tolist():
        if (text := replicates.texts.get(message)) is not None:
            is_full = len(known) >= MOST_KINDS * (2 if message in of_failures else 1)
            if (message := message_id(kind_of(text))) not in known and is_full:
                message, text = message_id(OTHERS), OTHERS
            known[message] = widened(known.get(message, text), text)
        ids.append(message or np.nan)
    return np.array(ids, dtype=float)[positions]


def _value(number: str) -> float:
    return int(number, 16) if "x" in number else float(number.replace(",", ""))
