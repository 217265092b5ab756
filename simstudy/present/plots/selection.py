"""The part of a study that one figure shows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from simstudy.analysis.choices import Names, check_name, chosen_names
from simstudy.analysis.measures.sample import Sample
from simstudy.analysis.summary.catalogue import Measure, find_measure
from simstudy.analysis.summary.cube import is_unstable, own_measures
from simstudy.errors import InputError
from simstudy.language.conditions import show_level
from simstudy.present.plots import style
from simstudy.store.manifest import Level
from simstudy.store.reader import Store

MOST_REPLICATES = 100_000
"""Of one estimator in one cell: more would not change a figure."""

Series = tuple[int, str]
"""A cell's index and an estimator's label."""


class Point(NamedTuple):
    """One value of a measure. ``value`` is NaN only if every fit failed."""

    value: float
    mcse: float
    unstable: bool
    ideal: float

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)

    @property
    def margin(self) -> float:
        """Half of the 95% Monte Carlo interval; none where the MCSE is itself unstable."""
        return 1.96 * self.mcse if math.isfinite(self.mcse) and not self.unstable else 0.0


@dataclass(frozen=True, eq=False)
class Selection:
    """Cells, estimators and one term, with the user's choices of what to plot against what."""

    store: Store
    summary: xr.Dataset
    cells: Sequence[int]
    estimators: Sequence[str]
    term: str
    reference: str
    measure_name: str = "rmse"
    x: str | None = None
    columns: str | None = None

    @classmethod
    def of(
        cls,
        store: Store,
        summary: xr.Dataset,
        *,
        measure: str = "rmse",
        x: str | None = None,
        columns: str | None = None,
        cells: Sequence[int] | None = None,
        estimators: Names = None,
        term: str | None = None,
    ) -> "Selection":
        """Check a user's choices."""
        manifest = store.manifest
        find_measure(measure, summary.data_vars, own_measures(summary))
        for factor in filter(None, (x, columns)):
            check_name("factor", factor, manifest.factors)
        if x is not None and x == columns:
            raise InputError(f"'{x}' cannot be both on the axis and across the columns")
        term = check_name("term", term or manifest.terms[0], manifest.terms)
        labels = [each.label for each in manifest.estimators if term in each.terms]
        if estimators:
            labels = chosen_names("estimator", estimators, manifest.labels)
        reference = summary.attrs["reference"]
        cells = range(len(manifest.cells)) if cells is None else cells
        if not (cells := [cell for cell in cells if manifest.cells[cell].requested]):
            raise InputError(f"{store.location}: none of the chosen cells has been run")
        return cls(store, summary, cells, labels, term, reference, measure, x, columns)

    @cached_property
    def measure(self) -> Measure:
        return find_measure(self.measure_name, self.summary.data_vars, own_measures(self.summary))

    @cached_property
    def factors(self) -> dict[str, list[Level]]:
        """Those that vary among the cells, with their levels in order."""
        factors = {name: self.levels_of(name, self.cells) for name in self.store.manifest.factors}
        return {name: levels for name, levels in factors.items() if len(levels) > 1}

    def levels(self, cell: int) -> dict[str, Level]:
        return self.store.manifest.cells[cell].levels

    def levels_of(self, factor: str, cells: Iterable[int]) -> list[Level]:
        used = {self.levels(cell)[factor] for cell in cells}
        levels = [level for level in self.store.manifest.factors[factor] if level in used]
        return sorted(levels) if is_numeric(levels) else levels

    def inner_factor(self, *, most_levels: float = math.inf) -> str | None:
        """The factor that varies within a panel: the one whose levels fill the fewest panels."""
        if self.x is not None:
            return self.x if self.x in self.factors else None
        free = [
            name
            for name, levels in self.factors.items()
            if name != self.columns and len(levels) <= most_levels
        ]
        return min(
            free,
            key=lambda name: (not is_numeric(self.factors[name]), self._panels(name), name != "n"),
            default=None,
        )

    def colour(self, label: str) -> str:
        return style.colour(self.store.manifest.labels.index(label))

    def marker(self, label: str) -> str:
        return style.marker(self.store.manifest.labels.index(label))

    def points(self) -> dict[Series, Point]:
        """The measure wherever it has a value, or where all fits failed."""
        name, cube = self.measure.name, self.summary
        value, failed = self._by_series(cube[name]), self.failed
        mcse = self._by_series(cube[f"{name}_mcse"]) if f"{name}_mcse" in cube else {}
        unstable = self._by_series(is_unstable(cube, name))
        truth = self._by_series(cube["truth"]) if self.measure.ideal == "truth" else {}
        ideal = self.measure.reference_value(self.store.manifest.level)
        ideal = math.nan if ideal is None else ideal
        having = {label for (_, label), each in value.items() if not math.isnan(each)}
        if not having:
            raise self.nothing_to_plot(f"a value of {name}")
        silent = {label for _, label in self.succeeded} - having
        return {
            key: Point(each, mcse.get(key, math.nan), bool(unstable[key]), truth.get(key, ideal))
            for key, each in value.items()
            if not math.isnan(each) or (key in failed and key[1] not in silent)
        }

    def having(self, measure: str, what: str) -> list[Series]:
        """Where there is ``measure``, and where the estimators that have it always failed."""
        values = self._by_series(self.summary[measure])
        labels = {label for (_, label), value in values.items() if not math.isnan(value)}
        if not labels:
            raise self.nothing_to_plot(what)
        return [
            key
            for key, value in values.items()
            if not math.isnan(value) or (key in self.failed and key[1] in labels)
        ]

    @cached_property
    def succeeded(self) -> set[Series]:
        return {key for key, count in self._by_series(self.summary["n_ok"]).items() if count > 0}

    @cached_property
    def failed(self) -> set[Series]:
        """Where every fit failed."""
        counts = self._by_series(self.summary["n_failed"])
        return {key for key, count in counts.items() if count > 0} - self.succeeded

    @cached_property
    def is_cut_short(self) -> bool:
        """Whether `sample` leaves replicates out."""
        return any(n > MOST_REPLICATES for n in self._by_series(self.summary["n_ok"]).values())

    def sample(self, cell: int, label: str, *quantities: str) -> Sample:
        read = self.store.read(cell, label, stop=MOST_REPLICATES, only={*quantities, "truth"})
        return Sample.of(read, self.term, self.store.manifest.cells[cell].truths.get(self.term))

    def nothing_to_plot(self, what: str) -> InputError:
        cause = "no estimator has " + what if self.succeeded else "no fit has succeeded"
        return InputError(f"{self.store.location}: there is nothing to plot, since {cause}")

    def _panels(self, inner: str) -> int:
        outer = [name for name in self.factors if name != inner]
        return len({tuple(self.levels(cell)[name] for name in outer) for cell in self.cells})

    def _by_series(self, variable: xr.DataArray) -> dict[Series, float]:
        factors = list(self.store.manifest.factors)
        table = variable.sel(term=self.term, estimator=list(self.estimators))
        array = table.transpose(*factors, "estimator").to_numpy().astype(np.float64)
        where = {name: {v: i for i, v in enumerate(table[name].values)} for name in factors}
        return {
            (cell, label): float(value)
            for cell in self.cells
            for label, value in zip(
                self.estimators,
                array[tuple(where[name][self.levels(cell)[name]] for name in factors)],
                strict=True,
            )
        }


def is_numeric(levels: Iterable[Level]) -> bool:
    return not any(isinstance(level, str) or not math.isfinite(level) for level in levels)


def level_label(level: Level) -> str:
    return level if isinstance(level, str) else show_level(level).replace("-", "−")
