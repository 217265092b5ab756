"""The outcome of comparing two stores."""

from dataclasses import dataclass

import pandas as pd

from simstudy.analysis.summary.frames import counted

IDENTICAL, WITHIN_ERROR, CHANGED = VERDICTS = ("identical", "within error", "changed")


@dataclass(frozen=True, eq=False, repr=False)
class Changes:
    """Each measure of each cell, estimator and term that two stores share.

    Attributes
    ----------
    table
        The factors, ``estimator``, ``term``, ``measure``, ``old``, ``new``, ``change``, its
        ``mcse``, ``p_value``, ``paired``, the smaller sample's ``replicates``, and ``verdict``.
    notes
        How the stores were compared, and what only one of them holds.
    """

    factors: tuple[str, ...]
    table: pd.DataFrame
    notes: list[str]

    @property
    def counts(self) -> dict[str, int]:
        return {verdict: int((self.table["verdict"] == verdict).sum()) for verdict in VERDICTS}

    @property
    def passed(self) -> bool:
        """Whether nothing changed beyond Monte Carlo error."""
        return not self.counts[CHANGED]

    @property
    def headline(self) -> str:
        counts, results = self.counts, counted(len(self.table), "result")
        if counts[CHANGED]:
            return f"{counts[CHANGED]:,} of {results} changed."
        if counts[WITHIN_ERROR]:
            return f"Within Monte Carlo error: {results} compared."
        return f"Identical: {results} compared."

    def __repr__(self) -> str:
        return f"<Changes: {self.headline}>"
