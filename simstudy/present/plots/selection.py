"""The part of a study that one figure shows."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.colors import to_rgba

from simstudy.analysis.choices import Names, cell_scope, check_name, chosen_names
from simstudy.analysis.measures.sample import ReplicateSample
from simstudy.analysis.summary.catalogue import find_measure, list_entries
from simstudy.analysis.summary.cube import is_unstable, lacks_variance, own_measures
from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.present.display import Display
from simstudy.present.plots import style
from simstudy.present.plots.style import with_stand_ins
from simstudy.present.writing.markup import Rich
from simstudy.scenario.measure_names import MCSE, USED, Measure
from simstudy.store.manifest import Level, Manifest
from simstudy.store.reader import Store

MOST_REPLICATES = 100_000
"""The most replicates drawn of one estimator in one cell. More would not change a figure."""
_FEWEST_REPLICATES, _MOST_IN_A_FIGURE = 10_000, 2_000_000

Series = tuple[int, str]
"""A cell's index and an estimator's label."""


class PlotPoint(NamedTuple):
    """One value of a measure. ``value`` is NaN only if every fit failed.

    For a share with a nominal value, ``noise`` is the standard error that it would have there.
    """

    value: float
    mcse: float
    unstable: bool
    ideal: float
    noise: float = math.nan

    @property
    def failed(self) -> bool:
        return math.isnan(self.value)

    @property
    def margin(self) -> float:
        """Half of the 95% Monte Carlo interval; none where the MCSE is itself unstable."""
        return 1.96 * self.mcse if math.isfinite(self.mcse) and not self.unstable else 0.0


@dataclass(frozen=True, eq=False)
class PlotData:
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
    display: Display = field(default_factory=Display)
    entries: Sequence[str] = ()
    """Those of a measure that is a list. ``measure_name`` is then the first."""

    @classmethod
    def of(
        cls,
        store: Store,
        summary: xr.Dataset,
        *,
        measure: str | None = None,
        x: str | None = None,
        columns: str | None = None,
        cells: Sequence[int] | None = None,
        estimators: Names = None,
        term: str | None = None,
        display: Display | None = None,
    ) -> "PlotData":
        """Check a user's choices. What the latest scenario no longer has is shown only if named."""
        manifest = store.manifest
        for factor in filter(None, (x, columns)):
            check_name("factor", factor, manifest.factors)
        if x is not None and x == columns:
            raise InputError(f"'{x}' cannot be both on the axis and across the columns")
        term = check_name("term", term or _first_term(manifest), manifest.terms)
        measure = measure or _usual_measure(summary, term)
        entries = list_entries(measure, summary.data_vars, own_measures(summary))
        measure = entries[0] if entries else measure
        find_measure(measure, summary.data_vars, own_measures(summary))
        labels = [each.label for each in manifest.estimators if term in each.terms]
        labels = [label for label in labels if label in manifest.current_labels] or labels
        if estimators:
            labels = chosen_names("estimator", estimators, manifest.labels)
        reference = summary.attrs["reference"]
        cells = range(len(manifest.cells)) if cells is None else cells
        cells = list(filter(manifest.in_scenario, cells)) or cells
        if not (cells := [cell for cell in cells if manifest.cells[cell].requested]):
            raise InputError(f"{store.location}: none of the chosen cells has been run")
        display = display or Display.of(manifest)
        return cls(
            store, summary, cells, labels, term, reference, measure, x, columns, display, entries
        )

    @cached_property
    def measure(self) -> Measure:
        return find_measure(self.measure_name, self.summary.data_vars, own_measures(self.summary))

    @cached_property
    def factors(self) -> dict[str, list[Level]]:
        """The factors that vary among the cells, with their levels in order."""
        factors = {name: self.levels_of(name, self.cells) for name in self.store.manifest.factors}
        return {name: levels for name, levels in factors.items() if len(levels) > 1}

    @cached_property
    def ranks(self) -> dict[str, dict[Level, int]]:
        """The position of each level of those factors."""
        return {name: {v: i for i, v in enumerate(levels)} for name, levels in self.factors.items()}

    @property
    def title(self) -> str:
        """The title of the measure."""
        if self.entries:
            return self.name("".join(self.measure_name.rsplit("_1", 1)))
        return with_stand_ins(self.display.title(self.measure))

    def name(self, name: str) -> str:
        """What to call a factor, an estimator or a term."""
        return with_stand_ins(self.display.name(name))

    def level(self, dimension: str, level: Level) -> str:
        """What to call a factor's level, or an estimator."""
        text = self.display.level(dimension, level)
        is_number = not isinstance(level, str) and not isinstance(text, Rich)
        return text.replace("-", "−") if is_number else with_stand_ins(text)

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

        def unsuitability(name: str) -> tuple[bool, bool, int, bool]:
            levels = self.factors[name]
            # A power curve runs along an effect, whose levels take in the null.
            is_effect = self.measure.threshold is not None and 0 in levels and len(levels) > 2
            return not is_numeric(levels), not is_effect, self._panels(name), name != "n"

        return min(free, key=unsuitability, default=None)

    def colour(self, label: str) -> str:
        return style.colour(self.store.manifest.labels.index(label))

    def marker(self, label: str) -> str:
        return style.marker(self.store.manifest.labels.index(label))

    def line(self, label: str) -> dict[str, Any]:
        position = self.store.manifest.labels.index(label)
        return {"color": style.colour(position), "linestyle": style.line_style(position)}

    def area(self, label: str, opacity: float) -> dict[str, Any]:
        colour, hatch = self.colour(label), style.hatch(self.store.manifest.labels.index(label))
        return {"facecolor": to_rgba(colour, opacity), "edgecolor": colour, "hatch": hatch}

    def points(self) -> dict[Series, PlotPoint]:
        """The measure, on its display scale, wherever it has a value or all fits failed."""
        name, cube, scale = self.measure.name, self.summary, self.display.scale(self.measure)
        value, failed = self._by_series(cube[name]), self.failed
        having = {label for (_, label), each in value.items() if not math.isnan(each)}
        if not having:
            problem = cube[name].attrs.get("problem")
            raise self.nothing_to_plot(f"a value of {name}" + (f": {problem}" if problem else ""))
        mcse = self._by_series(cube[name + MCSE]) if name + MCSE in cube else {}
        unstable, ideals = self._by_series(is_unstable(cube, name)), self._ideals(value)
        used = self._by_series(cube[name + USED if name + USED in cube else "n_ok"])
        silent = {label for _, label in self.succeeded} - having

        def point(key: Series) -> PlotPoint:
            ideal, error = ideals[key], mcse.get(key, math.nan)
            is_nominal = self.measure.kind == "proportion" and 0 < ideal < 1 and used[key] > 0
            noise = math.sqrt(ideal * (1 - ideal) / used[key]) if is_nominal else math.nan
            return PlotPoint(
                scale * value[key], scale * error, bool(unstable[key]), scale * ideal, scale * noise
            )

        return {
            key: point(key)
            for key, each in value.items()
            if not math.isnan(each) or (key in failed and key[1] not in silent)
        }

    @property
    def is_null(self) -> bool:
        """Whether the truth is known to be zero throughout."""
        truths = self._by_series(self.summary["truth"])
        return all(truths[key] == 0 for key in self.succeeded)

    def _ideals(self, series: Iterable[Series]) -> dict[Series, float]:
        measure, manifest = self.measure, self.store.manifest
        if measure.ideal == "truth":
            return self._by_series(self.summary["truth"])
        ideal = measure.reference_value(manifest.level)
        by_cell = dict.fromkeys(self.cells, math.nan if ideal is None else ideal)
        if measure.name == "rejection_rate":
            by_cell = dict.fromkeys(self.cells, round(1 - manifest.level, 12))
        elif measure.threshold is not None:
            with suppress(InputError, TypeError):  # It may be no constant of the cell.
                by_cell = {
                    c: float(evaluate(measure.threshold, cell_scope(manifest, c)))
                    for c in self.cells
                }
        return {key: by_cell[key[0]] for key in series}

    def having(self, measure: str, what: str) -> list[Series]:
        """The series that have ``measure``, and those of the same estimators that all failed."""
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
        """The series in which every fit failed."""
        counts = self._by_series(self.summary["n_failed"])
        return {key for key, count in counts.items() if count > 0} - self.succeeded

    @cached_property
    def without_variance(self) -> set[Series]:
        flags = self._by_series(lacks_variance(self.summary, self.measure.name))
        return {key for key, is_set in flags.items() if is_set}

    @property
    def most_replicates(self) -> int:
        """The most replicates to read of a series: fewer if there are many, to bound memory."""
        each = _MOST_IN_A_FIGURE // max(len(self.cells) * len(self.estimators), 1)
        return min(max(each - each % 1000, _FEWEST_REPLICATES), MOST_REPLICATES)

    @cached_property
    def is_cut_short(self) -> bool:
        """Whether `sample` leaves replicates out."""
        return any(n > self.most_replicates for n in self._by_series(self.summary["n_ok"]).values())

    def sample(self, cell: int, label: str, *quantities: str) -> ReplicateSample:
        read = self.store.read(cell, label, stop=self.most_replicates, only={*quantities, "truth"})
        return ReplicateSample.of(
            read, self.term, self.store.manifest.cells[cell].truths.get(self.term)
        )

    def nothing_to_plot(self, what: str) -> InputError:
        cause = "no estimator has " + what if self.succeeded else "no fit has succeeded"
        return InputError(f"{self.store.location}: there is nothing to plot, since {cause}")

    def _panels(self, inner: str) -> int:
        outer = [name for name in self.factors if name != inner]
        return len({tuple(self.levels(cell)[name] for name in outer) for cell in self.cells})

    def counts(self, name: str, series: list[Series]) -> list[float]:
        """One of the summary's counts for each of these series, with 0 where it has none."""
        found = self._by_series(self.summary[name].fillna(0))
        return [found.get(key, 0) for key in series]

    def _by_series(self, variable: xr.DataArray) -> dict[Series, float]:
        series, index = self._entries
        return dict(zip(series, variable.values[index].astype(np.float64).tolist(), strict=True))

    @cached_property
    def _entries(self) -> tuple[list[Series], tuple[Any, ...]]:
        """Each series, and where they all stand in the summary."""
        manifest, indexes = self.store.manifest, self.summary.indexes
        series = [
            (cell, label)
            for cell in self.cells
            for label in self.estimators
            if label not in manifest.cells[cell].former_estimators
            or manifest.cells[cell].former
            or manifest.estimator(label).former
        ]
        labels = {
            name: [self.levels(cell)[name] for cell, _ in series] for name in manifest.factors
        }
        labels |= {"estimator": [label for _, label in series], "term": [self.term] * len(series)}
        dimensions = map(str, self.summary["n_ok"].dims)
        return series, tuple(indexes[name].get_indexer(labels[name]) for name in dimensions)


def _first_term(manifest: Manifest) -> str:
    return next((t for t in manifest.terms if t not in manifest.former_terms), manifest.terms[0])


def _usual_measure(summary: xr.Dataset, term: str) -> str:
    """The default measure: the RMSE or, for a study of tests, the rejection rate."""
    names = ("rmse", "rejection_rate", *own_measures(summary), "mean")
    return next((name for name in names if summary[name].sel(term=term).notnull().any()), "rmse")


def is_numeric(levels: Iterable[Level]) -> bool:
    return not any(isinstance(level, str) or not math.isfinite(level) for level in levels)
