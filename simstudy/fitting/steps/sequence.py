"""An estimator's steps: bound in order, then worked out once for all who share them."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.registry import find_method
from simstudy.fitting.places import within
from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Known, Scope
from simstudy.fitting.steps.fit_functions import FitStep, fit_functions
from simstudy.fitting.usage import Usage
from simstudy.language.fit_calls import data_parts
from simstudy.language.syntax import Node, canonical
from simstudy.language.values import Value
from simstudy.numerics.arrays import Booleans
from simstudy.scenario.estimator_model import Estimator

Masks = dict[str, Booleans]


class Steps:
    """``scope`` knows them all, and ``usage`` is what they read between them."""

    def __init__(self, steps: Mapping[str, Node | Estimator], scope: Scope) -> None:
        self.scope, self.usage = scope, Usage()
        self.fits: dict[str, FitStep] = {}
        self._expressions: dict[str, tuple[str, Value]] = {}
        for name, step in steps.items():
            with within("steps", name):
                known, value = self._bind(name, step)
            self.usage |= known.usage
            self.scope = self.scope.with_step(name, known, value)
            self.scope = self.scope.with_functions(fit_functions(dict(self.fits), self.scope))

    def usage_of(self, node: Node) -> Usage:
        found = Usage()
        for part in data_parts(node):
            found |= self.scope.direct(part)
        return self.scope.resolved(found)

    @np.errstate(all="ignore")
    def run(self, sample: Sample) -> tuple[Masks, Masks]:
        """Put the results among the sample's values. Gives the fits' failures and warnings."""
        failures: Masks = {}
        warnings: Masks = {}
        for name, known in self.scope.steps.items():
            if name in self._expressions and known.key not in sample.variables:
                with within("steps", name):
                    sample.variables[known.key] = self._expressions[name][1].compute(sample)
            elif step := self.fits.get(name):
                if step.key not in sample.variables:
                    sample.variables[step.key] = step.regression.fit(sample)
                fit = sample.variables[step.key]
                reasons = {**fit.estimates.failures, **fit.unidentified(step.taken, sample.count)}
                failures |= {f"step {name}: {text}": mask for text, mask in reasons.items()}
                warnings |= {f"step {name}: {t}": m for t, m in fit.estimates.warnings.items()}
        return failures, warnings

    def blame(self, sample: Sample, failed: Booleans) -> Masks:
        """For replicates that fail later, the expressions that gave no number where they should."""
        failures = {}
        for name, (key, value) in self._expressions.items():
            known = self.scope.steps[name].usage
            if not (value.is_constant or known.leaves_gaps):
                values = sample.variables[key]
                faults = ~np.isfinite(sample.column(values.sum(axis=0) if value.width else values))
                for variable in filter(sample.variables.__contains__, known.names):
                    absent = np.isnan(sample.variables[variable])
                    faults = faults & ~(absent.any(axis=0) if absent.ndim > 2 else absent)
                if not sample.incomplete or value.shape[-1] > 1:
                    failures[f"step {name}: its value is not finite"] = failed & faults.any(axis=1)
        return failures

    def _bind(self, name: str, step: Node | Estimator) -> tuple[Known, Value | None]:
        if isinstance(step, Estimator):
            assert step.formula is not None
            method = find_method(str(step.method))
            regression = Regression(method, step.formula, step.options, self.scope)
            if problems := regression.problems():
                raise InputError("; ".join(problems))
            self.fits[name] = FitStep(name, key := _key(regression.key), regression)
            return Known(key, regression.usage), None
        value = self.scope.compile(step)
        key = _key(repr((canonical(step), self.scope.step_keys(self.scope.direct(step).names))))
        self._expressions[name] = key, value
        stored = value if value.is_constant else Value(value.shape, itemgetter(key))
        return Known(key, self.usage_of(step), step), stored


def with_notes(estimates: Estimates, failures: Masks, warnings: Masks) -> Estimates:
    """These come first, since a replicate keeps only its first reason."""
    if not failures and not warnings:
        return estimates
    return replace(
        estimates,
        failures=failures | {**estimates.failures},
        warnings=warnings | {**estimates.warnings},
    )


def _key(definition: str) -> str:
    """No variable can have this name."""
    return "(step) " + hashlib.blake2b(definition.encode(), digest_size=12).hexdigest()
