"""An estimator that is written as a likelihood, a loss or equations, bound to a cell."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import complete_rows, on_rows_used
from simstudy.estimators.method import concluded, with_inference
from simstudy.fitting.bound_fit import BoundFit, Masks, with_notes, within
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.models.batch import ModelBatch, data_values, lacking_rows
from simstudy.fitting.models.maximum import Maximiser
from simstudy.fitting.models.moments import MomentSolver
from simstudy.fitting.models.profiling import profiled
from simstudy.fitting.models.translation import Translation
from simstudy.fitting.refitting import PARTLY_FINITE, FittedModel
from simstudy.fitting.regression import linear_predictor
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import TEST, Estimates, Variance
from simstudy.inference.options import CLUSTER_ERRORS
from simstudy.language.formula import find_term
from simstudy.language.formula_parser import read_term
from simstudy.language.values import REPLICATES, ROWS, Value
from simstudy.numerics.arrays import Booleans, stacked
from simstudy.scenario.model import Estimator


class ModelFit(BoundFit):
    """A model as a fit. ``solver`` gives a `ModelBatch`'s estimates, with their `Variance`."""

    def __init__(self, entry: Estimator, scope: Scope) -> None:
        assert entry.model is not None
        super().__init__(entry, scope)
        self.spec = entry.model
        self.translation, self.solver = self._bound()
        self.model = Model((), self.translation.terms, factors=self._other_names())
        conditions = self.row_options.of("subset", "weights")
        usage = self.translation.usage
        if usage.across_rows:  # As knots do, it may read rows that the fit leaves out.
            usage = usage.read_by("statistic")
        self.usage = (usage | self.row_options.usage).read_by("fit", conditions)
        options = sorted(self.options.items())
        self.key = repr(
            (self.spec.canonical(), scope.step_keys(usage.steps), options, self.row_options.key)
        )

    def _bound(self) -> tuple[Translation, Callable[[ModelBatch], Estimates]]:
        model = Translation(self.spec, self.scope)
        has_weights = "weights" in self.row_options.nodes
        with within(self.spec.kind):
            if self.spec.kind == "equations":
                weighting = self.options.get("weighting")
                return model, MomentSolver(model, has_weights, self.plan, weighting)
            solver = Maximiser(model, has_weights)
            solver.check()
        return model, partial(profiled, solver) if self.plan.interval == "profile" else solver

    @property
    def title(self) -> str:
        return "this model"

    @property
    def main_term(self) -> str | None:
        """The test, the only slope of the first predictor, or the only term."""
        first = next(iter(self.translation.layouts), None)
        slopes = [
            x for x in self.terms if x.startswith(f"{first}[") and x != f"{first}[{INTERCEPT}]"
        ]
        only = [TEST] if TEST in self.terms else slopes or self.terms
        return only[0] if len(only) == 1 else None

    def own_term(self, name: str) -> str | None:
        name = self.renamed.get(name, name)
        if name in self.terms:
            return name
        for at, (predictor, layout) in enumerate(self.translation.layouts.items()):
            is_named = name.startswith(f"{predictor}[") and name.endswith("]")
            inner = name[len(predictor) + 1 : -1].strip("\"'") if is_named else name
            columns = layout.model.regressors if is_named or not at else ()
            if term := find_term(inner, columns) or find_term(read_term(inner), columns):
                return f"{predictor}[{term}]"
        return None

    def variables_of(self, term: str) -> tuple[str, ...]:
        predictor, _, column = (self.own_term(term) or term).partition("[")
        if not (column and (layout := self.translation.layouts.get(predictor))):
            return super().variables_of(term)
        factors = [self.scope.usage([x]).names for x in layout.factors_of(column[:-1])]
        return tuple(dict.fromkeys(name for names in sorted(factors) for name in names))

    def categorical(self) -> set[str]:
        names = (name for formula in self.spec.formulas.values() for name in formula.categorical)
        return set(map(self.scope.variable_behind, names))

    def problems(self) -> list[str]:
        found, plan = super().problems(), self.plan
        is_by_row = plan.se not in ("classical", *CLUSTER_ERRORS) and plan.needs_errors
        if self.translation.has_sums and is_by_row:
            found.append(
                "a sum of the unknowns ties the rows together, so their sandwich would be wrong; "
                "give the option cluster, or bootstrap"
            )
        return found

    def rows_used(self, sample: Sample) -> Booleans:
        design = self._design(sample)
        rows = complete_rows(design)
        return rows & (design.weights[:, 0] != 0) if design.weights is not None else rows

    def prediction(self, changes: Mapping[str, Value], identity: Any, is_known: bool) -> Value:
        if not self.spec.formulas:
            raise InputError(
                f"{self.name} has no predictor among its unknowns to give fitted values"
            )
        formula = next(iter(self.spec.formulas.values()))
        layout = DesignMatrix(formula, self.scope.with_values(changes))
        terms = self.translation.terms[: self.translation.spans[1]]

        def predict(sample: Sample) -> Any:
            return linear_predictor(layout, replace(self.fit(sample), regressors=terms), sample)

        return Value((REPLICATES, ROWS), lambda sample: sample.once(identity, predict))

    def solved(self, sample: Sample) -> tuple[ModelBatch, Variance] | None:
        """The rows that were fitted and their scores, unless no replicate could be fitted."""
        self.fit(sample)
        return sample.once((self.key, "solved"), lambda _: None)

    def _other_names(self) -> tuple[tuple[str, tuple[str, ...]], ...]:
        """For ``test``: each factor as ``eta[g]``, and the first predictor's plain terms."""
        names = []
        for at, (predictor, layout) in enumerate(self.translation.layouts.items()):
            own = [*layout.model.factors, *((term, (term,)) for term in layout.model.regressors)]
            for text, columns in own:
                terms = tuple(f"{predictor}[{column}]" for column in columns)
                names += [(f"{predictor}[{text}]", terms), *[(text, terms)] * (not at)]
        return tuple(names)

    def _values(self, sample: Sample) -> dict[int, Any]:
        return sample.once(self.translation, lambda rows: data_values(self.translation, rows))

    @np.errstate(all="ignore")
    def _design(self, sample: Sample) -> Design:
        """A design whose columns give each row's replicate and position; NaN where data lack."""
        parts = self.row_options.build(sample)
        row_data = {name: stacked(columns, sample.count) for name, columns in parts.items()}
        replicates, rows = np.indices((sample.count, sample.length), dtype=float, sparse=True)
        gaps = None
        if self.usage.leaves_gaps or sample.incomplete:
            gaps = np.full((sample.count, sample.length), self.usage.leaves_gaps)
            for values in self.scope.variables.spread(sample.variables, self.usage.names).values():
                gaps |= np.isnan(values)
            lacks = lacking_rows(self.translation, sample, self._values(sample))
            rows = np.where(gaps & lacks & sample.rows, np.nan, rows)
        if self.row_options.subset:
            outside = ~self.row_options.chosen(sample)
            row_data["subset"] = np.where(outside, np.nan, 1.0)[:, None]
            gaps = outside if gaps is None else gaps | outside
        columns = sample.whole(replicates), rows
        return Design(
            self.model, columns, sample.seeds, sample.level, gaps, sample.sizes, **row_data
        )

    @np.errstate(all="ignore")
    def _fit(self, sample: Sample) -> FittedModel:
        whole, values = self._design(sample), self._values(sample)

        def fit(design: Design) -> Estimates:
            batch = ModelBatch(self.translation, sample, values, design, design.data is whole.data)
            found = self.solver(batch)
            sample.keep((self.key, "solved"), found.variance and (batch, found.variance))
            return with_inference(design, found, self.plan)

        estimates = concluded(on_rows_used(whole, fit, self.translation.terms), self.plan)
        return _Fitted(with_notes(estimates, self._unlisted(sample), {}), self.translation.terms)

    def _unlisted(self, sample: Sample) -> Masks:
        failures = {}
        for layout in self.translation.layouts.values():
            for levels in (each for each in layout.levels.values() if each.are_listed):
                x = sample.whole(levels.variable.compute(sample))
                rows = levels.outside(x) & self.row_options.chosen(sample)
                first = x[np.arange(sample.count), rows.argmax(axis=1)]
                for value in np.unique(first[rows.any(axis=1)]):
                    failures[levels.complaint(value)] = rows.any(axis=1) & (first == value)
        return failures


class _Fitted(FittedModel):
    def unidentified(self, terms: Collection[str], count: int) -> Masks:
        found, suffix = self.estimates, f"; {PARTLY_FINITE}"
        if found.estimate is None:
            return {}
        lacks = np.isnan(found.estimate[:, [term in terms for term in found.terms]]).any(axis=1)
        partial = {text: mask for text, mask in found.warnings.items() if text.endswith(suffix)}
        return {text.removesuffix(suffix): mask & lacks for text, mask in partial.items()}
