"""The outcome of comparing a run with a paper."""

from dataclasses import dataclass

import pandas as pd

from simstudy.analysis.summary.frames import counted

SAME_DIGITS = "same digits"
WITHIN_ERROR = "within error"
DIFFERS = "differs"
KNOWN_DIFFERENCE = "known difference"
NOT_COMPARABLE = "not comparable"
VERDICTS = (SAME_DIGITS, WITHIN_ERROR, DIFFERS, KNOWN_DIFFERENCE, NOT_COMPARABLE)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Each printed figure beside ours, with a verdict.

    Attributes
    ----------
    figures
        One a row: ``table``, the factors, ``estimator``, ``term``, ``measure``, ``printed`` (text),
        ``value`` (the same as a number), ``ours`` and its ``mcse`` on the printed scale, ``se`` (of
        the gap), ``z`` (the gap beyond rounding, over ``se``), ``replicates``,
        ``printed_replicates``, ``dropped``, ``pinned`` (for a known difference, the value that we
        are expected to get), ``verdict`` and ``reason``.
    notes
        What a reader must know to weigh the verdicts.
    not_run
        The number of printed figures that have no row, since nothing was run for them.
    """

    name: str
    source: str
    factors: tuple[str, ...]
    figures: pd.DataFrame
    notes: list[str]
    not_run: int = 0

    @property
    def counts(self) -> dict[str, int]:
        return {verdict: int((self.figures["verdict"] == verdict).sum()) for verdict in VERDICTS}

    @property
    def passed(self) -> bool:
        """Whether no figure differs. Known differences and incomparable figures may remain."""
        return not self.counts[DIFFERS]

    @property
    def headline(self) -> str:
        counts, total = self.counts, len(self.figures)
        figures = counted(total, "figure") + " run" * bool(self.not_run)
        agree = counts[SAME_DIGITS] + counts[WITHIN_ERROR]
        if differ := counts[DIFFERS]:
            return f"{differ:,} of {figures} differ{'s' * (differ == 1)} from the printed table."
        if total > 1 and counts[SAME_DIGITS] == total:
            return f"All {figures} match to the printed digit."
        if total > 1 and agree == total:
            return f"All {figures} agree within Monte Carlo error."
        known, apart = counts[KNOWN_DIFFERENCE], counts[NOT_COMPARABLE]
        parts = [f"{agree:,} of {figures} agree{'s' * (agree == 1)}"]
        if known:
            parts.append(
                "1 is a known difference" if known == 1 else f"{known:,} are known differences"
            )
        if apart:
            parts.append(f"{apart:,} {'is' if apart == 1 else 'are'} not comparable")
        return ", ".join(parts) + "."

    def __repr__(self) -> str:
        return f"<Comparison of {self.name}: {self.headline}>"
