"""The marks beside values that need care, and the notes that explain them."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from simstudy.analysis.summary.catalogue import unpaired_note
from simstudy.analysis.summary.cube import is_unstable, lacks_variance, measure_of
from simstudy.present.display import Display
from simstudy.present.tables.pivot import Pivot
from simstudy.present.writing.mathematics import joined, raised
from simstudy.scenario.measure_names import FORMER, NO_VARIANCE, UNPAIRED, USED

UNSTABLE, WITHOUT_VARIANCE, FEWER, NOT_IN_SCENARIO = "*", "~", "#", "†"
OTHER_DATA_SETS = "‡"
_OF_COUNTS = {"n_failed": "!", "n_warned": "?", "n_pending": "+"}
_MOST_LISTED = 6


class Marks:
    """Of the first ``shown`` rows of a table."""

    def __init__(self, pivot: Pivot, shown: int, display: Display) -> None:
        self.pivot, self.cube, self.display = pivot, pivot.cube, display
        self.run = pivot.values("n_ok") + pivot.values("n_failed") + pivot.values("n_trimmed")
        self.flags = {
            name: {mark: at & (pivot.rows.place[i] < shown) for mark, at in self._flags(name)}
            for i, name in enumerate(pivot.variables)
        }
        self._left_out = pivot.values("n_trimmed") * 0
        if "outliers" in self.cube.attrs:
            is_judge = self.cube["estimator"].isin(json.loads(self.cube.attrs["outliers"]))
            self._left_out = pivot.values(self.cube["n_trimmed"].where(is_judge, 0))

    def of(self, name: str, entry: int) -> str:
        return "".join(mark for mark, flagged in self.flags[name].items() if flagged[entry])

    def outliers(self, entry: int) -> str:
        """How many replicates this estimator's errors have had left out of its cell."""
        return raised(f"({self._left_out[entry]:.0f})") if self._left_out[entry] else ""

    def notes(self) -> Iterator[str]:
        pivot = self.pivot
        if self._where(UNSTABLE).any():
            yield (
                f"{UNSTABLE} Unstable: a few replicates dominate the value and its standard error. "
                "Measures based on medians resist them."
            )
        if self._where(WITHOUT_VARIANCE).any():
            yield self._variance_note()
        if self._where(FEWER).any():
            yield self._count_note()
        if self._where(OTHER_DATA_SETS).any():
            names = (name + UNPAIRED for name, own in self.flags.items() if OTHER_DATA_SETS in own)
            most = np.nanmax([pivot.values(name) for name in names])
            yield f"{OTHER_DATA_SETS} {unpaired_note(most)}"
        for count, what in (
            ("n_failed", "failed, and are left out"),
            ("n_warned", "gave a warning, and are included"),
        ):
            if (counts := pivot.values(count)).any():
                worst = 100 * (counts / np.maximum(self.run, 1)).max()
                yield f"{_OF_COUNTS[count]} Some fits {what}: up to {worst:.3g}% in a cell."
        if (pending := pivot.values("n_pending")).any():
            done = math.floor(1000 * self.run.sum() / (self.run.sum() + pending.sum())) / 10
            mark = _OF_COUNTS["n_pending"]
            yield f"{mark} Partial: the run is unfinished, at {done:g}% of its fits."
        if self._where(NOT_IN_SCENARIO).any():
            yield f"{NOT_IN_SCENARIO} Not in the latest scenario; simstudy prune drops such rows."

    def trimming_notes(self) -> Iterator[str]:
        attrs, count = self.cube.attrs, self.pivot.values("n_trimmed").sum()
        trimmed = f"Trimmed: {count:,.0f} of {self.run.sum():,.0f} estimates"
        if "trim" in attrs:
            yield f"{trimmed}, {100 * attrs['trim']:g}% from each tail."
        if "trim_iqr" in attrs:
            yield f"{trimmed}, those over {attrs['trim_iqr']:g} IQRs from the median."
        if "outliers" in attrs and count:
            yield (
                "A superscript counts the data sets that are left out of the cell: those in which "
                "that estimator has its largest errors."
            )

    def _flags(self, name: str) -> Iterator[tuple[str, Any]]:
        pivot, cube = self.pivot, self.cube
        if measure_of(cube, name).has_mcse:
            yield UNSTABLE, pivot.values(is_unstable(cube, name))
            yield WITHOUT_VARIANCE, pivot.values(lacks_variance(cube, name))
            if name + USED in cube:
                yield FEWER, pivot.values(name + USED) < pivot.values("n_ok")
            if name + UNPAIRED in cube:
                yield OTHER_DATA_SETS, pivot.values(name + UNPAIRED) > 0
            yield from ((mark, pivot.values(count) > 0) for count, mark in _OF_COUNTS.items())
        if FORMER in cube:
            yield NOT_IN_SCENARIO, pivot.values(FORMER)

    def _where(self, mark: str) -> Any:
        marked = [own[mark] for own in self.flags.values() if mark in own]
        return np.any([np.zeros(len(self.run), dtype=bool), *marked], axis=0)

    def _variance_note(self) -> str:
        labels = set(self.pivot.levels("estimator")[self._where(WITHOUT_VARIANCE)])
        reasons: dict[str, list[str]] = {}
        for label, reason in json.loads(self.cube[NO_VARIANCE].attrs.get("reasons", "[]")):
            if label in labels:
                reasons.setdefault(reason.rstrip("."), []).append(self.display.name(label))
        parts = [joined([joined(names, ", "), reason], ": ") for reason, names in reasons.items()]
        start = f"{WITHOUT_VARIANCE} From theory, whatever the sample shows. "
        return joined([start, joined(parts[:_MOST_LISTED], ". "), "."])

    def _count_note(self) -> str:
        succeeded, parts = self.pivot.values("n_ok"), []
        for name, own in self.flags.items():
            if FEWER in own and own[FEWER].any():
                used = self.pivot.values(name + USED)
                worst = np.argmin(np.where(own[FEWER], used / np.maximum(succeeded, 1), np.inf))
                bound = "as few as " * bool(len(set(used[own[FEWER]])) > 1)
                counts = f" on {bound}{used[worst]:,.0f} of {succeeded[worst]:,.0f}"
                parts.append(joined([self.display.name(name), counts]))
        listed = joined(parts[:_MOST_LISTED] + ["and others"] * (len(parts) > _MOST_LISTED), "; ")
        return joined([f"{FEWER} Rests on only some of the fits that succeeded: ", listed, "."])
