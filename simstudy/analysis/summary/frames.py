"""Findings as a DataFrame, and counts in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd


def with_factors(
    rows: Sequence[Mapping[str, Any]], levels: Sequence[Mapping[str, Any]], *, position: int = 0
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """``rows`` with a column for each factor of their cells, and the names of those columns.

    A factor that has the name of another column, such as ``z``, becomes ``factor z``.
    """
    frame = pd.DataFrame(rows)
    names = {name: f"factor {name}" if name in frame else name for name in levels[0]}
    for offset, (factor, column) in enumerate(names.items()):
        frame.insert(position + offset, column, [cell[factor] for cell in levels])
    return frame, tuple(names.values())


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def span(counts: Sequence[int]) -> str:
    low, high = min(counts), max(counts)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"
