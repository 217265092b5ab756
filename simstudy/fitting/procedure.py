"""An estimator, from its steps to its results, bound to the variables of a cell."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import method_of, within
from simstudy.fitting.design_matrix import NOTHING_OMITTED, Omitted
from simstudy.fitting.pipeline import Pipeline
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.repetition.fits import check_count
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps import Numbers, Place, bound_after
from simstudy.fitting.wrappers.bootstrap import Bootstrap, wild_problems
from simstudy.fitting.wrappers.imputation import Imputation
from simstudy.fitting.wrappers.permutations import Permutations
from simstudy.inference.design import Model
from simstudy.inference.estimates import Estimates
from simstudy.language.formula import Formula
from simstudy.language.syntax import Node
from simstudy.numerics.arrays import Floats
from simstudy.scenario.model import Estimator
from simstudy.scenario.sections.estimators import MOST_DIAGNOSTICS
from simstudy.user_code.calls import Monitor


class Procedure:
    """A bound estimator: imputation, around resampling, around its `Pipeline`.

    Parameters
    ----------
    estimator
        Its options hold the cell's values already.
    estimands
        None on real data, where every term is reported.
    monitor
        Watches over the calls of functions in R and Python.
    omitted
        What the last fit does without.
    """

    def __init__(
        self,
        estimator: Estimator,
        scope: Scope,
        estimands: Sequence[str] | None = (),
        monitor: Monitor | None = None,
        omitted: Omitted = NOTHING_OMITTED,
    ) -> None:
        self._estimator, monitor = estimator, monitor or Monitor()
        self.analysis = analysis = Pipeline(estimator, scope, estimands, monitor, omitted)
        self.result, self.sources = analysis.result, analysis.sources
        self._diagnostics = _Diagnostics(estimator, scope, monitor)
        self._resampling: Bootstrap | Permutations | None = None
        if analysis.plan.permutations:
            self._resampling = Permutations(analysis)
        elif analysis.plan.resamples_rows:
            self._resampling = Bootstrap(analysis)
        self.usage = analysis.usage | self._diagnostics.usage
        self.imputation = (
            Imputation(analysis, self.usage) if analysis.options.get("impute") else None
        )

    @property
    def regressions(self) -> list[MethodOnFormula]:
        """The built-in fits on which the result rests."""
        return [fit for fit in self.analysis.fits if isinstance(fit, MethodOnFormula)]

    @property
    def has_fitted_steps(self) -> bool:
        return len(self._estimator.fits()) > 1

    def check(self) -> None:
        """Raise an `InputError` for whatever cannot work, whatever the data."""
        problems = self.result.problems()
        wrappers = [each for each in (self._resampling, self.imputation) if each]
        if wrappers and not (self.analysis.usage.names or self.analysis.usage.has_function):
            problems.append("it reads no variable, so there is nothing to resample or impute")
        if not problems:
            problems = [text for each in wrappers for text in each.problems()]
            problems += wild_problems(self.analysis)
        if problems:
            raise InputError("; ".join(problems))
        if (copies := max(fit.copies for fit in self.analysis.fits)) > 1:
            plan, imputations = self.analysis.plan, self.analysis.options.get("impute") or 1
            resamples = plan.permutations or plan.bootstrap or 1
            parts = f"{copies:,} repetitions × {resamples:,} resamples × {imputations} imputations"
            check_count(copies * resamples * imputations, parts)

    def revision(self) -> str | None:
        """A text that tells its numbers from an earlier version's; None if they never changed."""
        last, *steps = self._estimator.fits()
        models: dict[Formula | None, Model] = {fit.formula: fit.model for fit in self.regressions}
        parts = filter(
            None,
            (
                method_of(each).revision_for(models.get(each.formula), each.options)
                for each in (*steps, last)
            ),
        )
        return ", ".join(dict.fromkeys(x for part in parts for x in part.split(", "))) or None

    def rehearse(self, sample: Sample) -> None:
        """Work out the steps and expressions once, without the last fit or any resampling."""
        self.analysis.steps.run(sample)
        self._diagnostics(sample)
        if isinstance(self.result, MethodOnFormula):
            self.result.design(sample)
        else:
            self.analysis(sample)

    def __call__(self, sample: Sample) -> Estimates:
        if self.imputation and sample.incomplete:
            return self.imputation(sample, self._on_one_copy)
        return self._on_one_copy(sample)

    def _on_one_copy(self, sample: Sample) -> Estimates:
        estimates = (self._resampling or self.analysis)(sample)
        if not self._estimator.diagnostics:
            return estimates
        own = self._diagnostics(self.analysis.in_subset(sample, self.usage))
        return replace(estimates, diagnostics={**estimates.diagnostics, **own})


class _Diagnostics:
    """An estimator's diagnostics, with steps of their own so that they cannot change its result."""

    def __init__(self, estimator: Estimator, scope: Scope, monitor: Monitor) -> None:
        nodes: dict[Place, Node] = {
            ("diagnostics", name): node for name, node in estimator.diagnostics.items()
        }
        steps = estimator.steps if nodes else {}
        self._steps, self._numbers = bound_after(steps, scope, monitor, partial(Numbers, nodes))
        self._rest_on = {name: self._steps.scope.usage([x]).steps for (_, name), x in nodes.items()}
        self.usage = self._numbers.usage
        self._names = [
            entry
            for (_, name), width in self._numbers.widths.items()
            for entry in ([f"{name}_{at + 1}" for at in range(width)] if width else [name])
        ]
        with within("diagnostics"):
            if (count := len(self._names)) > MOST_DIAGNOSTICS:
                raise InputError(f"they have {count:,} entries; the limit is {MOST_DIAGNOSTICS}")
            if twice := [name for name in self._names if self._names.count(name) > 1]:
                raise InputError(f"{twice[0]} is also the name of an entry of a list")

    def __call__(self, sample: Sample) -> dict[str, Floats]:
        """Each diagnostic's values, which are missing where a fit that it rests on has failed."""
        failed = {name: self._steps.failed(sample, steps) for name, steps in self._rest_on.items()}
        numbers = self._numbers(sample).items()
        found = (np.atleast_2d(np.where(failed[name], np.nan, x)) for (_, name), x in numbers)
        return dict(zip(self._names, chain.from_iterable(found), strict=True))
