"""A built-in method with its formula and options, bound to the variables of a cell."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import complete_rows
from simstudy.fitting.bound_fit import BoundFit, Masks, with_notes
from simstudy.fitting.design_matrix import NOTHING_OMITTED, DesignMatrix, Omitted
from simstudy.fitting.refitting import FittedModel, refitted
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Usage
from simstudy.inference.design import Design
from simstudy.language.calls.registry import function_of
from simstudy.language.formula import Formula, term_name
from simstudy.language.syntax import Call, canonical, walk
from simstudy.language.values import REPLICATES, ROWS, Value
from simstudy.numerics.arrays import Booleans, Floats, stacked
from simstudy.scenario.model import Estimator


class MethodOnFormula(BoundFit):
    """A built-in method with its formula and options, as a bound fit."""

    formula: Formula
    layout: DesignMatrix

    def __init__(self, entry: Estimator, scope: Scope, omitted: Omitted = NOTHING_OMITTED) -> None:
        assert entry.formula is not None
        super().__init__(entry, scope)
        self.formula, self._omitted = entry.formula, omitted
        key = self.formula, scope.step_keys(self.formula.variables), self.method.labelled_outcome
        self.layout, of_formula = scope.shared((*key, omitted), self._bound_formula)
        self.model = self.layout.model
        conditions = self.row_options.of("subset", "weights")
        self.usage = (of_formula | self.row_options.usage).read_by("fit", conditions)
        self._design_key = self.layout, self.row_options.key
        options = sorted(self.options.items())
        self.key = repr(
            (self.method.name, self.formula.canonical(), key[1], options, self.row_options.key)
        )

    @property
    def lists_levels(self) -> bool:
        return any(levels.are_listed for levels in self.layout.levels.values())

    @property
    def ignores_instruments(self) -> bool:
        model = self.model
        return bool(model.instruments) and not self.method.problems(
            replace(model, instruments=()), self.options
        )

    def problems(self) -> list[str]:
        return super().problems() + self._crossing()

    def notes(self) -> list[str]:
        """Notes on instruments that number units, and on a lag that runs into another group."""
        units = {*self.scope.units, *map(canonical, self.row_options.of("cluster"))}
        if units & {*self.model.instruments} and (note := self.formula.bar_note):
            return [note]
        groups = self.row_options.of("absorb", "cluster") + self.formula.groups
        calls = (x for node in self.usage.positions for x in walk(node) if isinstance(x, Call))
        lags = [x for x in calls if function_of(x).looks_back and "by" not in x.keywords]
        if not (groups and lags) or self.scope.units:
            return []
        lag, group = canonical(lags[0]), canonical(groups[0])
        return [
            f"{lag} takes the row before, also from another {group}; "
            f"you may mean {lag[:-1]}, by={group})"
        ]

    def design(self, sample: Sample) -> Design:
        return sample.once(self._design_key, self._design)

    def fit_to(self, design: Design) -> FittedModel:
        estimates = self.method(design, **self.options)
        return refitted(estimates, design, self.layout.generated, self.method, self.options)

    def rows_used(self, sample: Sample) -> Booleans:
        design = self.design(sample)
        rows = complete_rows(design)
        return rows & (design.weights[:, 0] != 0) if design.weights is not None else rows

    def use_design(self, sample: Sample, design: Design) -> None:
        """Have its fit to this sample use this design."""
        sample.keep(self._design_key, design)

    def unlisted(self, sample: Sample) -> dict[str, Booleans]:
        """The rows in use whose value is not among the listed levels, by what to say of them."""
        found = {}
        for levels in self.layout.levels.values():
            if levels.are_listed:
                x = sample.whole(levels.variable.compute(sample))
                rows = levels.outside(x) & self.row_options.chosen(sample)
                # A replicate is known by its own first value, so that batches do not matter.
                first = x[np.arange(sample.count), rows.argmax(axis=1)]
                for value in np.unique(first[rows.any(axis=1)]):
                    found[levels.complaint(value)] = rows & (first == value)[:, None]
        return found

    def level_failures(self, sample: Sample) -> Masks:
        return {text: np.asarray(rows.any(axis=1)) for text, rows in self.unlisted(sample).items()}

    def prediction(self, changes: Mapping[str, Value], identity: Any, is_known: bool) -> Value:
        method, options = self.method, self.options
        if method.inverse_link is None:
            raise InputError(f"{method.name} gives no fitted values")
        inverse_link = method.inverse_link({**method.defaults, **options})
        layout = self.layout_in(self.scope.with_values(changes)) if changes else self.layout
        for levels in layout.levels.values():
            if levels.variable.is_constant and levels.outside(levels.variable.constant).any():
                raise InputError(levels.complaint(levels.variable.constant))

        def predict(sample: Sample) -> Floats:
            total = linear_predictor(layout, self.fit(sample), sample)
            if options.get("absorb"):
                total += sample.once((self.key, "effects"), self._absorbed_effects)
            return inverse_link(total)

        return Value((REPLICATES, ROWS), lambda sample: sample.once(identity, predict))

    def _absorbed_effects(self, sample: Sample) -> Floats:
        from simstudy.inference.groups import fitted_effects  # It needs Numba.

        design = self.design(sample)
        rest = design.outcome - linear_predictor(self.layout, self.fit(sample), sample)
        return fitted_effects(design, rest, self.rows_used(sample))

    def _bound_formula(self) -> tuple[DesignMatrix, Usage]:
        try:
            return self.layout_in(self.scope), formula_usage(self.formula, self.scope)
        except InputError as error:
            raise InputError(f"in {self.formula.text}: {error}") from None

    def layout_in(self, scope: Scope) -> DesignMatrix:
        labelled = self.method.labelled_outcome
        return DesignMatrix(self.formula, scope, labelled_outcome=labelled, omitted=self._omitted)

    def _crossing(self) -> list[str]:
        """The problem of crossed random effects, if ``rows`` shows it before any data are drawn."""
        units = self.scope.variables.units
        names = (term_name(effects.group) for effects in self.formula.random)
        groups = set(map(self.scope.variable_behind, names))
        outer, *inner = [name for name in units if name in groups] or [""]
        return [
            f"{self.method.name} cannot fit the crossed random effects of {outer} and {name}; "
            'lme4 can, as method: "lme4::lmer"'
            for name in inner
            if units[name]
        ]

    def _fit(self, sample: Sample) -> FittedModel:
        fitted = self.fit_to(self.design(sample))
        if failures := self.level_failures(sample):
            return replace(fitted, estimates=with_notes(fitted.estimates, failures, {}))
        return fitted

    def _design(self, sample: Sample) -> Design:
        built = sample.once(self.layout, self.layout.build)
        parts = built.row_data | self.row_options.build(sample)
        row_data = {name: stacked(columns, sample.count) for name, columns in parts.items()}
        gaps = self._gaps(sample)
        if self.row_options.subset:  # The other rows are then dropped as incomplete ones are.
            outside = ~self.row_options.chosen(sample)
            row_data["subset"] = np.where(outside, np.nan, 1.0)[:, None]
            gaps = outside if gaps is None else gaps | outside
        return Design(
            self.model, built.columns, sample.seeds, sample.level, gaps, sample.sizes, **row_data
        )

    def _gaps(self, sample: Sample) -> Booleans | None:
        if self.usage.leaves_gaps:
            return np.ones((sample.count, sample.length), dtype=bool)
        return sample.gaps(self.usage.names) if sample.incomplete else None


def formula_usage(formula: Formula, scope: Scope) -> Usage:
    return scope.usage([formula.outcome, *formula.sorted_factors, *formula.offsets], formula.groups)


def linear_predictor(layout: DesignMatrix, fit: FittedModel, sample: Sample) -> Floats:
    """Each row's linear predictor; NaN where the fit has none, as for a level it never saw."""
    columns, offset = layout.predictors(sample)
    total = np.zeros((sample.count, sample.length)) + (0 if offset is None else offset)
    for column, coefficient in zip(columns, fit.coefficients().T, strict=True):
        total += coefficient[:, None] * column
    for levels in layout.levels.values():
        outside = levels.outside(levels.variable.compute(sample))
        total[np.broadcast_to(outside, total.shape)] = np.nan
    return total + fit.remainder(stacked(columns, sample.count)) if fit.refits else total
