"""Matching each estimator of a scenario with its method, and checking it cell by cell."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.estimators.design import Model
from simstudy.estimators.method import Method
from simstudy.estimators.registry import find_method
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process
from simstudy.jobs.jobs import Fit
from simstudy.jobs.models import CellModel
from simstudy.jobs.options import option_value, read_option
from simstudy.scenario.model import Estimator, Scenario
from simstudy.scenario.problems import Problems
from simstudy.scenario.sections import BROKEN
from simstudy.user_code.function import UserFunction


@dataclass(eq=False)
class EstimatorSetup:
    estimator: Estimator
    method: Method | UserFunction
    options: Mapping[str, Any]
    estimands: tuple[str, ...]
    offered: dict[str, None] = field(default_factory=dict)
    """Every term that it has in some cell."""
    _models: dict[Any, Model] = field(default_factory=dict)
    _fits: dict[Any, Fit] = field(default_factory=dict)

    @property
    def terms(self) -> list[str]:
        return [term for term in self.estimands if term in self.offered]

    def fit(
        self, values: Mapping[str, Any], process: Process | OwnProcess, sample: Batch | None
    ) -> Fit:
        """Cells in which it is the same share one `Fit`, which keeps a large grid small."""
        options = {name: option_value(value, values) for name, value in self.options.items()}
        model = self._model(values, process, sample) if isinstance(self.method, Method) else None
        key = model, repr(options)
        if key not in self._fits:
            self._fits[key] = self._checked_fit(model, options)
        return self._fits[key]

    def _model(
        self, values: Mapping[str, Any], process: Process | OwnProcess, sample: Batch | None
    ) -> Model:
        formula = self.estimator.formula
        assert formula is not None
        constants = [values.get(name) for name in formula.variables]
        key = repr((process.blocks, process.levels, constants))
        if key not in self._models:
            self._models[key] = CellModel(formula, process, values, sample).model
        return self._models[key]

    def _checked_fit(self, model: Model | None, options: dict[str, Any]) -> Fit:
        estimator, offered = self.estimator, self.estimands
        method: str | UserFunction
        if isinstance(self.method, Method):
            assert model is not None
            options = {name: self.method.read_option(name, v) for name, v in options.items()}
            if problems := self.method.problems(model, options):
                raise InputError("; ".join(problems))
            # A default that is spelt out must not look like a changed estimator.
            options = {name: v for name, v in options.items() if v != self.method.defaults[name]}
            method, offered = self.method.name, self.method.terms(model)
        else:
            method = self.method
        self.offered.update(dict.fromkeys(offered))
        terms = tuple(term for term in self.estimands if term in offered)
        return Fit(estimator.label, method, estimator.formula, options, terms, estimator.timeout)


def set_up_estimators(scenario: Scenario, problems: Problems) -> dict[str, EstimatorSetup]:
    """Those whose method, formula and options have no problem."""
    setups = {}
    for label, estimator in scenario.estimators.items():
        path, before = ("estimators", label), len(problems)
        with problems.at(*path, "method"):
            method = _find(estimator, scenario)
            options = {}
            for name, written in estimator.options.items():
                with problems.at(*path, name):
                    name = _option_name(name, method)
                    options[name] = read_option(name, written, method, scenario.vocabulary())
            if isinstance(method, UserFunction):
                options |= _own_arguments(method, estimator)
            is_sound = (estimator.formula or estimator.is_own) and estimator.where is not BROKEN
            if len(problems) == before and is_sound:
                setups[label] = EstimatorSetup(
                    estimator, method, options, tuple(scenario.estimands)
                )
    return setups


def _find(estimator: Estimator, scenario: Scenario) -> Method | UserFunction:
    if not estimator.is_own:
        return find_method(str(estimator.method).lower())
    from simstudy.user_code.loading import find_function

    function = find_function(estimator.method, scenario.folder)
    if function.holds_a_generator:
        warnings.warn(
            f"{estimator.label} uses a random generator of its own, which every worker starts "
            "afresh, so its draws repeat across replicates; take an argument named rng",
            stacklevel=2,
        )
    return function


def _option_name(name: str, method: Method | UserFunction) -> str:
    if isinstance(method, Method):
        return name.lower() if name.lower() in method.defaults else name
    _, *arguments = [*method.arguments] or [""]
    if name == "rng" or (name not in arguments and not method.takes_any):
        raise InputError(f"{method.name} has no option '{name}'{suggest(name, arguments)}")
    return name


def _own_arguments(function: UserFunction, estimator: Estimator) -> dict[str, Any]:
    """The formula's text, if there is one and the function can take it."""
    given = {"formula": estimator.own_formula} if estimator.own_formula else {}
    if "formula" not in function.arguments and not function.takes_any:
        given = {}
    for name, required in list(function.arguments.items())[1:]:
        if required and name not in ("rng", *given, *estimator.options):
            raise InputError(f"{function.name} needs the option '{name}'")
    return given
