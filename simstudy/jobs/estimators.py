"""Matching each estimator of a scenario with its method, and checking it cell by cell."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.fitting.bound_fit import method_of, within
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope
from simstudy.generation.batch import Batch
from simstudy.generation.generator import describe_values
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.inference.estimates import TEST
from simstudy.jobs.jobs import CellEstimator
from simstudy.jobs.options import EstimatorContext, option_value
from simstudy.jobs.plans import definition, names_written, plan_in_cell, read_plan
from simstudy.language.formula import find_term
from simstudy.scenario.model import Estimator, Scenario
from simstudy.scenario.problems import Problems
from simstudy.user_code.function import UserFunction

_SUBJECTS_TRIED = 20_000
_MOST_REPLICATES = 20


def try_out(procedure: Procedure, process: Process | OwnProcess, batch: Batch | None) -> None:
    """Raise an `InputError` for an unlisted level, or for what a step's fit does not report."""
    listing = [each for each in procedure.regressions if each.lists_levels]
    checks = procedure.has_fitted_steps or procedure.analysis.scope.findings.checks_when_run
    if procedure.usage.has_function or not (listing or checks):  # Only a worker may call those.
        return
    if batch is None:
        count = min(_SUBJECTS_TRIED // process.n, _MOST_REPLICATES) if listing else 1
        batch = process.batches(0, max(count, 1))[0]
    sample = Sample.of(batch, np.arange(batch.count, dtype=np.uint64), 0.95)
    procedure.rehearse(sample)
    for regression in listing:
        for complaint in regression.unlisted(sample):
            raise InputError(f"{complaint}; list it, or leave its rows out with subset")


@dataclass(eq=False)
class EstimatorSetup:
    """An estimator for all cells. ``plan`` has its options read, but no cell's values."""

    estimator: Estimator
    plan: Estimator
    estimands: tuple[str, ...]
    names: tuple[str, ...] = ()
    """The names in its expressions, with any behind a named level."""
    code: UserFunction | None = None
    """Its function; or, if it has several, one whose code is that of them all."""
    notes: dict[str, None] = field(default_factory=dict)
    """Warnings of what it may not have been meant to do."""
    ignores_instruments: bool = False
    offered: dict[str, None] = field(default_factory=dict)
    """Every term that it has in some cell."""
    _reported: set[str] = field(default_factory=set)
    _fits: dict[str, CellEstimator] = field(default_factory=dict)

    @property
    def method_name(self) -> str:
        return self.plan.call.function.name if self.plan.call else method_of(self.plan).name

    @property
    def terms(self) -> list[str]:
        return [term for term in dict.fromkeys((*self.estimands, TEST)) if term in self._reported]

    def fit(
        self, values: Mapping[str, Any], process: Process | OwnProcess, sample: Batch | None
    ) -> CellEstimator:
        """The estimator in one cell. Cells in which it is the same share it, to save memory."""
        constants = {name: values[name] for name in self.names if name in values}
        options = ([fit.options, fit.call and fit.call.arguments] for fit in self.plan.fits())
        # The entries of for have no values yet.
        repeats = any(fit.repetition.each for fit in self.plan.fits())
        given = describe_values(values) if repeats else option_value(list(options), values)
        key = repr([given, process.blocks, process.levels])
        key += describe_values(constants)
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
    ) -> CellEstimator:
        plan = plan_in_cell(self.plan, values)
        procedure = Procedure(plan, Scope(Variables.of(process, values, sample)), self.estimands)
        procedure.check()
        try_out(procedure, process, sample)
        last, no_variance = procedure.result, None
        self.offered.update(dict.fromkeys(last.terms))
        self.notes.update((note, None) for fit in procedure.regressions for note in fit.notes())
        if isinstance(last, MethodOnFormula):
            no_variance = last.method.lacks_variance(last.model, last.options)
            self.ignores_instruments = last.ignores_instruments
        return CellEstimator(
            plan.label,
            plan,
            tuple(procedure.sources),
            estimands=self.estimands,
            sources=procedure.sources,
            definition=definition(plan, constants),
            revision=procedure.revision(),
            no_variance=no_variance,
        )


def set_up_estimators(scenario: Scenario, problems: Problems) -> dict[str, EstimatorSetup]:
    """The setup of each estimator whose method, formula and options have no problem."""
    setups, estimands = {}, tuple(scenario.stated_estimands)
    cell, data = scenario.vocabulary(), scenario.data_vocabulary
    setting = EstimatorContext(cell, data, scenario.folder, scenario.factors, estimands)
    for label, estimator in scenario.estimators.items():
        path, before, plan = ("estimators", label), len(problems), estimator
        with problems.at(*path, "method"):
            plan = read_plan(estimator, setting, path, problems)
            _check_terms(estimator, estimands, problems)
            if len(problems) == before and estimator.is_sound:
                names = tuple(sorted(scenario.recipe.names_in(*names_written(plan))))
                setups[label] = EstimatorSetup(estimator, plan, estimands, names, _code(plan))
        for note in (note for fit in plan.fits() if fit.formula for note in fit.formula.notes):
            warnings.warn(problems.places.describe(path, note), stacklevel=2)
    return setups


def warn_of_doubts(setups: Mapping[str, EstimatorSetup], problems: Problems) -> None:
    """Warn of what estimators may not have been meant to do, once every cell has been tried."""
    instrumented = {x.plan.formula for x in setups.values() if not x.ignores_instruments}
    for label, setup in setups.items():
        formula, notes = setup.plan.formula, list(setup.notes)
        if formula and formula not in instrumented and (note := formula.bar_note):
            notes.append(note)
        for note in dict.fromkeys(notes):
            warnings.warn(problems.places.describe(("estimators", label), note), stacklevel=2)


def _code(plan: Estimator) -> UserFunction | None:
    functions = [fit.call.function for fit in plan.fits() if fit.call]
    if len(functions) < 2:
        return next(iter(functions), None)
    parts = {part: None for function in functions for part in function.code}
    code = {
        part: ", ".join(dict.fromkeys(x.code[part] for x in functions if part in x.code))
        for part in parts
    }
    return replace(functions[0], code=code, format_1_digest=None)


def _is_estimand(term: str, estimands: tuple[str, ...]) -> bool:
    return term == TEST or any(find_term(name, [term, f"{term}1"]) for name in estimands)


def _check_terms(estimator: Estimator, estimands: tuple[str, ...], problems: Problems) -> None:
    for quantity, given in list(estimator.results.items())[:1]:
        for term in given if isinstance(given, Mapping) else ():
            if not _is_estimand(term, estimands) and not problems.affect("estimands"):
                cause = f"'{term}' is not an estimand{suggest(term, estimands)}"
                problems.add(("estimators", estimator.label, quantity, term), cause)
