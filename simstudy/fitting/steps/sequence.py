"""An estimator's steps: bound in order, and each worked out once for all who share it."""

import hashlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.estimates import any_of
from simstudy.fitting.bound_fit import BoundFit, Masks
from simstudy.fitting.columns.layout import NOTHING_OMITTED, Omitted
from simstudy.fitting.functions.fits import FunctionColumn, FunctionFit
from simstudy.fitting.functions.learners import Learner
from simstudy.fitting.places import within
from simstudy.fitting.regression import Regression
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps.fit_functions import fit_functions
from simstudy.fitting.steps.stated import Numbers
from simstudy.fitting.usage import Step
from simstudy.language.syntax import Name, Node, canonical
from simstudy.language.values import Value
from simstudy.numerics.arrays import Booleans
from simstudy.scenario.estimator_model import Estimator
from simstudy.user_code.calls import Monitor

Last = TypeVar("Last", BoundFit, Numbers)


def bind_fit(
    entry: Estimator, scope: Scope, monitor: Monitor, omitted: Omitted = NOTHING_OMITTED
) -> BoundFit:
    if entry.call is None:
        return Regression(entry, scope, omitted)
    if entry.is_column:
        return FunctionColumn(entry, scope, monitor)
    return (Learner if entry.call.function.is_learner else FunctionFit)(entry, scope, monitor)


def bound_after(
    steps: Mapping[str, Node | Estimator],
    scope: Scope,
    monitor: Monitor,
    bind: Callable[[Scope], Last],
) -> tuple["Steps", Last]:
    """What ``bind`` makes after the steps, and those of them on which that rests.

    The others are checked and then left out, so that what they ask of a fit changes nothing.
    """
    last = bind((bound := Steps(steps, scope, monitor)).scope)
    if len(used := last.usage.steps) == len(steps):
        return bound, last
    bound = Steps({name: step for name, step in steps.items() if name in used}, scope, monitor)
    return bound, bind(bound.scope)


class Steps:
    """``scope`` knows them all."""

    def __init__(
        self, steps: Mapping[str, Node | Estimator], scope: Scope, monitor: Monitor
    ) -> None:
        self.scope, self._monitor = scope, monitor
        self.fits: dict[str, BoundFit] = {}
        for name, step in steps.items():
            with within("steps", name):
                known, value = self._bind(name, step)
            self.scope = self.scope.with_step(name, known, value)
            self.scope = self.scope.with_functions(fit_functions(dict(self.fits), self.scope))

    @np.errstate(all="ignore")
    def run(self, sample: Sample, names: Collection[str] | None = None) -> tuple[Masks, Masks]:
        """Work out these steps, or all. Gives the failures and warnings of the fits among them."""
        failures: Masks = {}
        warnings: Masks = {}
        for name in (name for name in self.scope.steps if names is None or name in names):
            with within("steps", name):
                if name not in self.fits:
                    self.scope.look_up(name).compute(sample)
                    continue
                estimates = self.fits[name].estimates(sample)
            failures |= {f"step {name}: {t}": mask for t, mask in estimates.failures.items()}
            warnings |= {f"step {name}: {t}": mask for t, mask in estimates.warnings.items()}
        return failures, warnings

    def failed(self, sample: Sample, names: Collection[str]) -> Booleans:
        """The replicates in which a fit among these steps fails."""
        return any_of(self.run(sample, names)[0], sample.count)

    @np.errstate(all="ignore")
    def blame(self, sample: Sample, failed: Booleans) -> Masks:
        """For replicates that fail later, the expressions that gave no number where they should."""
        failures = {}
        for name, step in self.scope.steps.items():
            if step.node is None or isinstance(step.node, Name) or step.usage.leaves_gaps:
                continue
            value = self.scope.look_up(name)
            if not value.is_constant and (value.has_rows or not sample.incomplete):
                values = value.compute(sample)
                faults = ~np.isfinite(sample.column(values.sum(axis=0) if value.width else values))
                for variable in step.usage.names:
                    absent = np.isnan(sample[variable])
                    faults = faults & ~(absent.any(axis=0) if absent.ndim > 2 else absent)
                failures[f"step {name}: its value is not finite"] = failed & faults.any(axis=1)
        return failures

    def _bind(self, name: str, step: Node | Estimator) -> tuple[Step, Value | None]:
        scope = self.scope
        if isinstance(step, Estimator):
            self.fits[name] = fit = bind_fit(step, scope, self._monitor)
            if problems := fit.problems():
                raise InputError("; ".join(problems))
            known = Step(_key(fit.key), fit.usage.as_step())
            return known, fit.value if isinstance(fit, FunctionColumn) else None
        value = scope.labelled(step)
        key = _key(repr((canonical(step), scope.step_keys(scope.direct(step)))))
        if not (value.is_constant or isinstance(step, Name)):
            once = partial(Sample.once, key=key, compute=value.compute)
            value = replace(value, compute=once, fresh=False, multiple=None)
        return Step(key, scope.usage([step]), step), value


def _key(definition: str) -> str:
    return "(step) " + hashlib.blake2b(definition.encode(), digest_size=12).hexdigest()
