"""A built-in estimator, from its steps to its results, bound to the variables of a cell."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.estimates import Estimates, any_of
from simstudy.estimators.inference.options import listed
from simstudy.estimators.registry import find_method
from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps.sequence import Steps, with_notes
from simstudy.fitting.steps.stated import Numbers, Stated
from simstudy.fitting.steps.wrapping import Wrapped, split_options
from simstudy.language.formula.terms import wrapped
from simstudy.language.syntax import canonical
from simstudy.scenario.estimator_model import Estimator


class Procedure:
    """The estimator's options hold the cell's values already.

    Attributes
    ----------
    final
        The fit whose results it reports, unless it states them as expressions.
    terms
        Those that it reports.
    """

    def __init__(
        self,
        estimator: Estimator,
        scope: Scope,
        estimands: Sequence[str] = (),
        leave_out: Sequence[str] = (),
    ) -> None:
        self.steps = steps = Steps(estimator.steps, scope)
        self._estimands, self._options = estimands, estimator.options
        self.usage = steps.usage
        self.imputes = bool(estimator.options.get("impute"))
        outer, inner = split_options(estimator)
        self.final: Regression | None = None
        if estimator.formula is None:
            self._stated = Stated(estimator.results, estimands, steps.scope)
            self.terms = self._stated.terms
        else:
            method, formula = find_method(str(estimator.method)), estimator.formula
            self.final = Regression(method, formula, estimator.options, steps.scope, leave_out)
            if not _needs_wrapping(estimator, self.final, steps):
                outer = {}  # The method sees to them itself, which is quicker.
            elif outer:
                self.final = Regression(method, formula, inner, steps.scope, leave_out)
            self.terms = self.final.terms
            self.usage |= self.final.usage
        for node in estimator.expressions():
            self.usage |= steps.usage_of(node)
        written = estimator.diagnostics.items()
        self._diagnostics = Numbers({("diagnostics", k): v for k, v in written}, steps.scope)
        self._wrapped = None
        if outer:
            last = self.final.model if self.final else None
            self._wrapped = Wrapped(
                self._once, self.terms, last, self.usage, self.regressions, outer, scope
            )
            self.terms = self._wrapped.terms

    @property
    def regressions(self) -> list[Regression]:
        return [step.regression for step in self.steps.fits.values()] + [
            *filter(None, [self.final])
        ]

    def check(self) -> None:
        problems = self.final.problems() if self.final else []
        problems += [text for each in self.regressions for text in self._resampled_dummies(each)]
        if problems := problems + (self._wrapped.problems() if self._wrapped else []):
            raise InputError("; ".join(problems))

    def _resampled_dummies(self, regression: Regression) -> Iterator[str]:
        options = self._options
        if options.get("bootstrap") and options.get("resampling") != "wild":
            for factor in regression.layout.levels:
                if (name := canonical(wrapped(factor))) in listed(options.get("cluster")):
                    yield (
                        f"a resample of clusters lacks some levels of {name}; "
                        f"in place of {canonical(factor)}, give the option absorb: {name}"
                    )

    def revision(self) -> str | None:
        """What tells its numbers from those of an earlier version, if they ever changed."""
        parts = [each.method.revision_for(each.options) for each in self.regressions]
        parts += [self._wrapped.revision()] if self._wrapped else []
        each = (piece for part in parts if part for piece in part.split(", "))
        return ", ".join(dict.fromkeys(each)) or None

    def rehearse(self, sample: Sample) -> None:
        """Work out the steps and expressions once, without the last fit or any resampling."""
        self.steps.run(sample)
        self._diagnostics(sample)
        if self.final is None:
            self._stated(sample)
        else:
            self.final.design(sample)

    def __call__(self, sample: Sample) -> Estimates:
        return self._wrapped(sample) if self._wrapped else self._once(sample)

    def _once(self, sample: Sample) -> Estimates:
        failures, warnings = self.steps.run(sample)
        if self.final is None:
            estimates, lacking = self._stated(sample), {}
        else:
            fit = self.final.fit(sample)
            estimates, lacking = fit.estimates, fit.unidentified(self._estimands, sample.count)
        if self.steps.scope.steps and (failed := _failed(estimates, sample.count)).any():
            failures |= self.steps.blame(sample, failed)
        if own := {name: values for (_, name), values in self._diagnostics(sample).items()}:
            estimates = replace(estimates, diagnostics={**estimates.diagnostics, **own})
        return with_notes(estimates, failures | lacking, warnings)


def _needs_wrapping(estimator: Estimator, final: Regression, steps: Steps) -> bool:
    if estimator.options.get("resampling") == "wild":  # It changes nothing but the outcome.
        formula = final.formula
        endogenous = (factor for term in formula.endogenous for factor in term)
        redrawn = [steps.usage_of(node).names for node in (formula.outcome, *endogenous)]
        if shared := {*steps.usage.numbers} & {*chain(*redrawn)} & {*steps.scope.variables.names}:
            raise InputError(
                f"the wild bootstrap cannot repeat the steps that read {min(shared)}; "
                "use resampling: pairs"
            )
        return bool(estimator.options.get("impute") and estimator.steps)
    is_bare = not (estimator.steps or estimator.diagnostics)
    return not is_bare or (bool(estimator.options.get("impute")) and not final.is_plain)


def _failed(estimates: Estimates, count: int) -> np.ndarray:
    failed = any_of(estimates.failures, count)
    if estimates.estimate is None:
        return failed
    return failed | ~np.isfinite(estimates.estimate).all(axis=1)
