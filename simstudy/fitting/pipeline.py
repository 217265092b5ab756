"""An estimator's steps and its result: what the wrappers repeat on altered data."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simstudy.fitting.bound_fit import BoundFit, with_notes
from simstudy.fitting.design_matrix import Omitted
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps import Stated, bind_fit, bound_after
from simstudy.fitting.usage import Usage
from simstudy.inference.estimates import TEST, Estimates, any_of
from simstudy.language.syntax import Node
from simstudy.numerics.arrays import Booleans
from simstudy.scenario.model import Estimator
from simstudy.user_code.calls import Monitor


class Pipeline:
    """An estimator's result with the steps that it rests on, and without diagnostics.

    Attributes
    ----------
    result
        The last fit, or the stated results.
    sources
        The terms under which it is recorded, each with the one of its own that stands there.
    fits
        Those among its steps, and then the result.
    usage
        What they read between them.
    subset
        The conditions that choose the rows of all the steps, as those of stated results do.
    """

    def __init__(
        self,
        estimator: Estimator,
        scope: Scope,
        estimands: Sequence[str] | None,
        monitor: Monitor,
        omitted: Omitted,
    ) -> None:
        def bind(scope: Scope) -> BoundFit:
            if not estimator.results:
                return bind_fit(estimator, scope, monitor, omitted)
            return Stated(estimator, estimands, scope)

        self.steps, self.result = bound_after(estimator.steps, scope, monitor, bind)
        self.scope = self.steps.scope
        self.sources = self.result.report(estimands)
        self.options, self.plan = self.result.options, self.result.plan
        self.fits = [*self.steps.fits.values(), self.result]
        self.usage = Usage()
        for fit in self.fits:
            self.usage |= fit.usage
        self.subset: list[Node] = self.result.row_options.of("subset") if estimator.results else []
        if self.subset:
            readings = self.usage.readings
            within = (x._replace(conditions=(*x.conditions, *self.subset)) for x in readings)
            self.usage = replace(self.usage, readings=tuple(within))
        self._stacked = None
        if self.options.get("se") == "stacked":
            from simstudy.fitting.stacked.errors import StackedErrors  # It needs Numba.

            self._stacked = StackedErrors(self.fits, self.scope, estimator.results.get("estimate"))

    @property
    def lone_fit(self) -> MethodOnFormula | None:
        """The result, if it is a built-in fit whose columns and options go with their rows."""
        is_so = isinstance(self.result, MethodOnFormula) and not self.usage.across_rows
        return self.result if is_so and not self._stacked else None  # type: ignore[return-value]

    def __call__(self, sample: Sample) -> Estimates:
        return self.on_chosen_rows(self.in_subset(sample, self.usage))

    def in_subset(self, sample: Sample, usage: Usage) -> Sample:
        """The rows that meet ``subset``, with the variables of this usage."""
        if not self.subset:
            return sample
        rows = self.result.row_options.chosen(sample)
        return self.scope.carrying(sample, usage).only(rows)

    def on_chosen_rows(self, sample: Sample) -> Estimates:
        """The estimates of a sample to which `in_subset` has been applied."""
        failures, warnings = self.steps.run(sample)
        if self.subset:
            failures = {"no rows are left": np.asarray(~sample.rows.any(axis=1)), **failures}
        estimates = self.result.estimates(sample)
        if self._stacked:
            estimates = self._stacked(sample, estimates)
        if self.scope.steps and (failed := _failed(estimates, sample.count)).any():
            failures |= self.steps.blame(sample, failed)
        return with_notes(estimates, failures, warnings)

    @np.errstate(all="ignore")
    def rows_meeting(self, sample: Sample, conditions: Sequence[Node]) -> Booleans:
        rows = sample.rows
        for node in conditions:
            rows = rows & (np.abs(self.scope.compile(node).compute(sample)) > 0)
        return rows

    def variable_refitted(self, nodes: Sequence[Node]) -> str | None:
        """One of these expressions' variables that a statistic or an earlier fit reads."""
        others = (each for each in self.usage.readings if each.reader in ("step", "statistic"))
        read = {name for each in others for name in each.names}
        return next((name for name in self.scope.usage(nodes).names if name in read), None)

    @property
    def tested_terms(self) -> tuple[str, ...]:
        """Its terms without the one that the option ``test`` adds."""
        terms = self.result.terms
        return tuple(term for term in terms if term != TEST or not self.plan.test) or terms


def _failed(estimates: Estimates, count: int) -> Booleans:
    failed = any_of(estimates.failures, count)
    if estimates.estimate is None:
        return failed
    return failed | ~np.isfinite(estimates.estimate).all(axis=1)
