"""The bootstrap around all of an estimator's steps."""

from dataclasses import replace
from functools import partial

import numpy as np

from simstudy.estimators.complete_cases import on_rows_used, only_rows
from simstudy.fitting.bound_fit import checked_for, with_notes
from simstudy.fitting.pipeline import Pipeline
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample
from simstudy.fitting.steps import Stated
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import Estimates
from simstudy.language.formula import term_name
from simstudy.language.syntax import Call
from simstudy.numerics.arrays import Booleans, Floats, stacked


class Bootstrap:
    """The bootstrap of an estimator. It resamples variables, and remakes all that uses them.

    The rows are those of the last fit, unless a statistic or an earlier fit reads others.
    """

    def __init__(self, analysis: Pipeline) -> None:
        self._analysis, self._result = analysis, analysis.result

    def problems(self) -> list[str]:
        analysis, usage = self._analysis, self._analysis.usage
        if analysis.options.get("cluster"):
            return []
        for fit in analysis.fits:
            who = fit.title if fit is self._result else f"the step {fit.name}"
            for groups in fit.clusters:
                return [
                    f"{who} must resample whole groups; add cluster: {term_name(tuple(groups))}"
                ]
            if fit.plan.se == "newey_west":
                return [f"{who} has se: newey_west, whose order resampling rows would break up"]
        lags = [x for x in usage.positions if isinstance(x, Call) and x.function != "subject"]
        if usage.in_order or (lags and isinstance(self._result, Stated)):
            return [
                "resampling rows breaks the order that lag and cumsum follow; give the option "
                "cluster, or make the lags under data"
            ]
        return []

    def __call__(self, sample: Sample) -> Estimates:
        if fit := self._analysis.lone_fit:
            return self.of_columns(fit, sample)
        if not (isinstance(stated := self._result, Stated) and stated.late):
            return self.of_variables(sample)
        from simstudy.inference.bootstrap import in_parts

        def with_late(part: Sample) -> Estimates:
            chosen = self._analysis.in_subset(part, self._analysis.usage)
            kept: dict[int, Floats] = {}
            return stated.with_late(self.of_variables(part, kept), kept, chosen)

        own = self._analysis.scope.carrying(sample, self._analysis.usage)
        return in_parts(own, with_late, stated.plan.bootstrap)

    def of_columns(self, fit: MethodOnFormula, sample: Sample) -> Estimates:
        """The results of `of_variables`, by a short cut that resamples the design's columns."""
        from simstudy.inference.bootstrap import bootstrapped  # It needs Numba.

        linear = fit.method.linear
        resampled = partial(
            bootstrapped,
            fit=lambda design: checked_for(fit.taken, fit.fit_to(design), design.replicates),
            plan=fit.plan,
            terms=fit.taken,
            quick_draws=linear and linear.by_cluster_sums,
        )
        estimates = on_rows_used(fit.design(sample), resampled, fit.terms, fit.method.is_penalised)
        return with_notes(estimates, fit.level_failures(sample), {})

    def of_variables(self, sample: Sample, kept: dict[int, Floats] | None = None) -> Estimates:
        """The estimates with the bootstrap's results, from resamples of the variables."""
        from simstudy.inference.bootstrap import bootstrapped

        analysis, result, plan = self._analysis, self._result, self._result.plan
        row_data = {
            name: stacked(columns, sample.count)
            for name, columns in result.row_options.build(sample).items()
            if name in ("cluster", "blocks")
        }
        subset_goes_first = not analysis.scope.usage(analysis.subset).across_rows
        rows = self._rows(sample, row_data, subset_goes_first)
        if isinstance(result, MethodOnFormula) and plan.df is not None:
            plan, row_data["df"] = (
                replace(plan, df="given"),
                sample.whole(_df(result, sample))[:, None],
            )
        if sample.altered and analysis.options.get("impute", 0) > 1:
            plan = replace(plan, interval="normal")  # Rubin's rules need only the standard error.
        kinds = ["position", "missing", *["groups"] * ("cluster" in row_data)]
        if analysis.subset:  # The steps see only its rows, and the positions among them.
            kinds.remove("position")
        copy = analysis.scope.carrying(sample, analysis.usage, kinds)  # type: ignore[arg-type]
        places, columns = _as_columns(copy)
        labels = (x.key for x in analysis.usage.carried if x.kind == "groups" and x.key in places)
        names = tuple(map(str, range(columns.shape[1])))
        model = Model((), names, units=tuple(str(places[key]) for key in labels))
        design = only_rows(
            Design(model, columns, sample.seeds, sample.level, None, None, **row_data), rows
        )
        work = analysis.on_chosen_rows if subset_goes_first else analysis

        def fit(batch: Design) -> Estimates:
            by_column = batch.columns.swapaxes(0, 1)
            variables = {name: np.ascontiguousarray(by_column[at]) for name, at in places.items()}
            return work(copy.copies(variables, batch.sizes, batch.seeds))

        own = not isinstance(result, MethodOnFormula)
        resampled = partial(
            bootstrapped, fit=fit, plan=plan, terms=result.taken, keeps_own_tests=own, kept=kept
        )
        return on_rows_used(design, resampled, result.terms)

    def _rows(self, sample: Sample, labels: dict[str, Floats], by_subset: bool) -> Booleans:
        result, rows = self._result, sample.rows
        if not isinstance(result, MethodOnFormula):
            is_lone = len(self._analysis.usage.readings) == 1 or bool(self._analysis.subset)
            return result.rows_used(sample) if is_lone and by_subset else rows
        if self._analysis.lone_fit:
            used = result.rows_used(sample)
            # Where they are too few, the fit is left to say so.
            least = 0 if result.method.is_penalised else len(result.model.regressors)
            return np.where(used.sum(axis=1, keepdims=True) > least, used, rows)
        for values in labels.values() if result.design(sample).gaps is not None else ():
            rows = rows & ~np.isnan(values).any(axis=1)
        return rows


def wild_problems(analysis: Pipeline) -> list[str]:
    """The reasons against a wild bootstrap, which redraws only the last fit's outcome."""
    fit = analysis.result
    if not (analysis.plan.is_wild and fit.formula):
        return []
    redrawn = [fit.formula.outcome, *(x for term in fit.formula.endogenous for x in term)]
    outcome = analysis.scope.usage(redrawn[:1]).names
    weighted_by = analysis.scope.usage(fit.row_options.of("weights")).names
    name = analysis.variable_refitted(redrawn) or ({*outcome} <= {*weighted_by} and min(outcome))
    if not name:
        return []
    return [f"the wild bootstrap cannot repeat the steps that read {name}; use resampling: pairs"]


def _df(fit: MethodOnFormula, sample: Sample) -> Floats:
    """The (replicate, 1) degrees of freedom that ``df`` gives the fit to the whole sample."""
    from simstudy.inference.wald import stated_df

    design = only_rows(fit.design(sample), fit.rows_used(sample))
    count = len({*fit.terms} & {*fit.model.regressors})
    return np.asarray(stated_df(design, fit.plan, count))[:, None]


def _as_columns(sample: Sample) -> tuple[dict[str, int | slice], Floats]:
    """The variables as (replicate, column, row), and where each stands among the columns."""
    places: dict[str, int | slice] = {}
    columns: list[Floats] = []
    for name, values in sample.variables.items():
        first = len(columns)
        columns += list(values) if values.ndim > 2 else [values]
        places[name] = slice(first, len(columns)) if values.ndim > 2 else first
    return places, stacked(tuple(map(sample.column, columns)), sample.count)
