"""Failures' and warnings' messages, of which those that differ only in numbers are one kind."""

import re

import numpy as np

from simstudy.numerics.arrays import Floats
from simstudy.store.replicates import Replicates, message_id

MOST_KINDS = 100
"""Of an estimator's warnings. Failures may go on to twice as many, so warnings cannot hide them."""
OTHERS = "other messages, of too many kinds to keep"

_NUMBER = r"[-+]?(?:0x[0-9a-fA-F]+|(?:\d+(?:,\d{3})*(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)"
_SLOT = re.compile(rf"<({_NUMBER}) to ({_NUMBER})>|(?<![\w.])({_NUMBER})", re.ASCII)


def kind_of(text: str) -> str:
    """The text without its numbers. Digits within a name, as in X1, stay."""
    return _SLOT.sub("\0", text)


def widened(text: str, other: str) -> str:
    """One text for two of a kind, as in "F is <0.2 to 9.1>". Their order makes no difference."""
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
