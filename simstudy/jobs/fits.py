"""Matching each estimator of a scenario with its method, and checking it cell by cell."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from simstudy.errors import suggest
from simstudy.estimators.estimates import TEST
from simstudy.estimators.method import Method
from simstudy.fitting.places import within
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Variables
from simstudy.fitting.scope import Scope
from simstudy.fitting.steps.fit_functions import main_term
from simstudy.generation.batch import Batch
from simstudy.generation.generator import describe_values
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.jobs.jobs import Fit
from simstudy.jobs.options import option_value
from simstudy.jobs.own_fits import set_up_own
from simstudy.jobs.plans import definition, method_of, names_written, plan_in_cell, read_plan
from simstudy.jobs.trial import try_out
from simstudy.scenario.estimator_model import Estimator
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Problems
from simstudy.user_code.function import UserFunction


@dataclass(eq=False)
class EstimatorSetup:
    """``plan`` is the estimator with its options read, but without any cell's values."""

    estimator: Estimator
    method: Method | UserFunction
    plan: Estimator
    estimands: tuple[str, ...]
    names: tuple[str, ...] = ()
    """Those in its expressions, with any behind a named level."""
    offered: dict[str, None] = field(default_factory=dict)
    """Every term that it has in some cell."""
    _reported: set[str] = field(default_factory=set)
    _fits: dict[str, Fit] = field(default_factory=dict)

    @property
    def terms(self) -> list[str]:
        return [term for term in dict.fromkeys((*self.estimands, TEST)) if term in self._reported]

    def fit(
        self, values: Mapping[str, Any], process: Process | OwnProcess, sample: Batch | None
    ) -> Fit:
        """Cells in which it is the same share one `Fit`, which keeps a large grid small."""
        constants = {name: values[name] for name in self.names if name in values}
        key = repr([option_value(each.options, values) for each in self.plan.fits()])
        if isinstance(self.method, Method):
            key += repr((process.blocks, process.levels)) + describe_values(constants)
        if key not in self._fits:
            with within("estimators", self.estimator.label):
                self._fits[key] = fit = self._checked_fit(values, constants, process, sample)
            self._reported.update(fit.terms)
        return self._fits[key]

    def _checked_fit(
        self,
        values: Mapping[str, Any],
        constants: Mapping[str, Any],
        process: Process | OwnProcess,
        sample: Batch | None,
    ) -> Fit:
        label, formula = self.estimator.label, self.estimator.formula
        if isinstance(self.method, UserFunction):
            self.offered.update(dict.fromkeys(terms := self.estimands or (TEST,)))
            options = option_value(self.plan.options, values)
            return Fit(label, self.method, formula, options, terms, self.estimator.timeout)
        plan = plan_in_cell(self.plan, values)
        procedure = Procedure(plan, Scope(Variables.of(process, values, sample)), self.estimands)
        procedure.check()
        try_out(procedure, process, sample)
        self.offered.update(dict.fromkeys(procedure.terms))
        sources, final = _sources(procedure, self.estimands), procedure.final
        return Fit(
            label,
            self.method.name,
            formula,
            plan.options,
            tuple(sources),
            plan=plan,
            estimands=self.estimands,
            sources=sources,
            definition=definition(plan, constants),
            revision=procedure.revision(),
            no_variance=final.method.lacks_variance(final.model, final.options) if final else None,
        )


def _sources(procedure: Procedure, estimands: tuple[str, ...]) -> dict[str, str]:
    """The terms under which it is recorded, each with the one of its own that stands there."""
    terms = procedure.terms
    if shared := {term: term for term in estimands if term in terms}:
        return shared
    if estimands:
        return {estimands[0] if len(estimands) == 1 else TEST: TEST} if TEST in terms else {}
    main = main_term(terms, procedure.final.model.regressors if procedure.final else terms)
    return {TEST: main} if main else {}


def set_up_estimators(scenario: Scenario, problems: Problems) -> dict[str, EstimatorSetup]:
    """Those whose method, formula and options have no problem."""
    setups, estimands = {}, tuple(scenario.stated_estimands)
    for label, estimator in scenario.estimators.items():
        path, before = ("estimators", label), len(problems)
        method: Method | UserFunction
        with problems.at(*path, "method"):
            if estimator.is_own:
                method, options = set_up_own(estimator, scenario, problems)
                plan = replace(estimator, options=options)
            else:
                method = method_of(estimator)
                plan = read_plan(estimator, scenario.vocabulary(), path, problems)
                _check_terms(estimator, estimands, problems)
            if len(problems) == before and estimator.is_sound:
                names = () if estimator.is_own else scenario.recipe.names_in(*names_written(plan))
                setups[label] = EstimatorSetup(
                    estimator, method, plan, estimands, tuple(sorted(names))
                )
        for note in (note for fit in estimator.fits() if fit.formula for note in fit.formula.notes):
            warnings.warn(problems.places.describe(path, note), stacklevel=2)
    return setups


def _check_terms(estimator: Estimator, estimands: tuple[str, ...], problems: Problems) -> None:
    for quantity, given in list(estimator.results.items())[:1]:
        for term in given if isinstance(given, Mapping) else ():
            if term not in (*estimands, TEST) and not problems.affect("estimands"):
                cause = f"'{term}' is not an estimand{suggest(term, estimands)}"
                problems.add(("estimators", estimator.label, quantity, term), cause)
