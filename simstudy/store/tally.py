"""Counting a store's replicates and their messages, without reading any estimate."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from simstudy.store.manifest import Level
from simstudy.store.messages import kind_of, widened
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, WARNED

COUNTS = ("done", "failed", "warned", "pending")


class Message(NamedTuple):
    """``kind`` is "failed" or "warned", and ``first`` the first replicate that it befell."""

    kind: str
    text: str
    times: int
    first: int


class Tally(NamedTuple):
    """Of one estimator in one cell."""

    levels: dict[str, Level]
    label: str
    counts: tuple[int, int, int, int]
    messages: list[Message]
    in_scenario: bool


def tallies(store: Store, cells: Iterable[int]) -> Iterator[Tally]:
    manifest = store.manifest
    labels = manifest.labels
    for cell in cells:
        record = manifest.cells[cell]
        levels = {name: record.levels[name] for name in manifest.factors}
        for label in labels:
            if label in (record.share if manifest.part else record.requested):
                yield Tally(
                    levels, label, *_count(store, cell, label), manifest.in_scenario(cell, label)
                )


def gathered(messages: Iterable[Message]) -> list[Message]:
    """Those that differ only in their numbers as one, the commonest first."""
    kinds: dict[tuple[str, str], Message] = {}
    for new in messages:
        if old := kinds.get(key := (new.kind, kind_of(new.text))):
            text = widened(old.text, new.text)
            new = Message(new.kind, text, old.times + new.times, min(old.first, new.first))
        kinds[key] = new
    return sorted(kinds.values(), key=lambda message: -message.times)


def _count(store: Store, cell: int, label: str) -> tuple[tuple[int, int, int, int], list[Message]]:
    due = store.manifest.due(cell, label)
    totals = Counter(pending=len(due))
    messages: list[Message] = []
    for block in store.held(cell, label, only={"message"}):
        start, stop = (max(end - block.first, 0) for end in (due.start, due.stop))
        totals["done"] += int(block.run.sum())
        totals["pending"] -= int(block.run[start:stop].sum())
        for kind, state in ("failed", FAILED), ("warned", WARNED):
            rows = np.flatnonzero(block.status == state)
            totals[kind] += len(rows)
            if block.message is not None:
                found = np.unique(block.message[rows], return_index=True, return_counts=True)
                messages += [
                    Message(
                        kind, store.message(key, label), int(times), block.first + int(rows[at])
                    )
                    for key, at, times in zip(*found, strict=True)
                ]
        messages = gathered(messages)
    return (totals["done"], totals["failed"], totals["warned"], totals["pending"]), messages
