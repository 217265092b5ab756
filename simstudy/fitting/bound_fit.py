"""What every kind of fit offers once it is bound to a cell, with options such as ``weights``."""

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method, concluded, with_inference
from simstudy.estimators.objectives import OBJECTIVES
from simstudy.estimators.registry import find_method
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.refitting import FittedModel
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Tracer, Usage
from simstudy.generation.batch import ProcessError
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import TEST, Estimates
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.language.formula import Formula, find_term, is_categorical, wrapped
from simstudy.language.formula_parser import read_term
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Node, canonical, names_in
from simstudy.language.values import Value
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.model import Estimator


@contextmanager
def within(*path: str) -> Iterator[None]:
    """Put these keys before the path of any error that is raised inside the block."""
    try:
        yield
    except ProcessError as error:
        raise ProcessError((*path, *error.path), error.cause) from None
    except InputError as error:
        raise ProcessError(path, str(error)) from None


def step_key(definition: str) -> str:
    return "(step) " + hashlib.blake2b(definition.encode(), digest_size=12).hexdigest()


GROUPINGS = ("cluster", "absorb", "strata", "blocks")
_UP_TO_A_COLON = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^:])+""")


def read_row_option(name: str, text: str) -> list[Node]:
    """An option's expression, or for groups the several of ``firm:year``, which are combined."""
    parts = _UP_TO_A_COLON.findall(text) if name in GROUPINGS else []
    return [parse_expression(part) for part in (parts if ":".join(parts) == text else [text])]


def option_usage(name: str, nodes: list[Node], tracer: Tracer | Scope) -> Usage:
    return tracer.usage([], nodes) if name in GROUPINGS else tracer.usage(nodes).as_condition()


class RowOptions:
    """The options that are expressions in the data, as `Method.expressions` gives their texts.

    ``nodes`` holds, by option, the expressions of each of its entries.
    """

    def __init__(self, texts: Mapping[str, Sequence[str]], scope: Scope) -> None:
        self._values: dict[str, list[Value]] = {}
        self.nodes: dict[str, list[list[Node]]] = {}
        self.usage = Usage()
        for name, entries in texts.items():
            with within(name):
                self.nodes[name] = [read_row_option(name, entry) for entry in entries]
                self._values[name] = [_column(name, each, scope) for each in self.nodes[name]]
            self.usage |= option_usage(name, self.of(name), scope)
        self.subset = self._values.pop("subset", [])
        written = tuple((name, repr(nodes)) for name, nodes in sorted(self.nodes.items()))
        names = (name for node in self.of(*self.nodes) for name in names_in(node))
        self.key = written, scope.step_keys(names)

    def of(self, *options: str) -> list[Node]:
        """All the expressions of these options."""
        return [node for name in options for entry in self.nodes.get(name, ()) for node in entry]

    @np.errstate(all="ignore")
    def build(self, sample: Sample) -> dict[str, tuple[Floats, ...]]:
        return {
            name: tuple(sample.column(value.compute(sample)) for value in values)
            for name, values in self._values.items()
        }

    @np.errstate(all="ignore")
    def chosen(self, sample: Sample) -> Booleans:
        """A (replicate, row) mask of the rows that meet ``subset``."""
        rows = sample.rows
        for condition in self.subset:
            rows = rows & (np.abs(condition.compute(sample)) > 0)
        return rows


def _column(name: str, nodes: list[Node], scope: Scope) -> Value:
    if name in GROUPINGS:
        return scope.groups(nodes)
    if (value := scope.compile(nodes[0])).width is not None:
        raise InputError(f"it must be one column, and {canonical(nodes[0])} is a block")
    return value


Masks = dict[str, Booleans]


def expressions(design: Design) -> Estimates:
    raise TypeError("it only declares options")


SHARED_OPTIONS = Method(expressions, (), lambda model: model.regressors, censoring=False)
"""A stand-in method, which reads and checks the options of a fit that has no built-in one."""
_WITH_WEIGHTS = replace(SHARED_OPTIONS, weights=True)
_STACKED = replace(SHARED_OPTIONS, sandwich="scores")


def method_of(entry: Estimator) -> Method:
    if entry.call and entry.call.function.is_learner:
        return _WITH_WEIGHTS
    if entry.model:
        return OBJECTIVES[entry.model.method]
    if entry.method is None or entry.is_own:
        return _STACKED if entry.results and "se" in entry.options else SHARED_OPTIONS
    return find_method(str(entry.method).lower()).for_options(entry.options)


class BoundFit(ABC):
    """A built-in method, a function, or results that are stated as expressions.

    Attributes
    ----------
    options
        Those that simstudy applies, with the cell's values.
    usage
        What it reads, through any steps.
    key
        The same for all that give the same results.
    model
        Its columns, whose regressors are its terms if it has no formula.
    formula, layout
        Where simstudy can read its formula.
    renamed
        Its own name for each term that the scenario calls something else.
    taken
        The terms that are asked of it. A replicate in which one cannot be estimated fails.
    value
        What its name stands for, if it is a step that gives values and no results.
    copies
        How many fits ``for`` and ``cross_fit`` make of it.
    """

    usage: Usage
    key: str
    model: Model
    formula: Formula | None = None
    layout: DesignMatrix | None = None
    is_function = False
    states_a_test = False
    value: Value | None = None
    copies = 1

    def __init__(self, entry: Estimator, scope: Scope) -> None:
        method = method_of(entry)
        self.method, self.options, self.scope = method, entry.options, scope.skipping_gaps()
        self.name, self.renamed = entry.label, entry.terms
        self.plan = method.plan_for(self.options)
        self.row_options = RowOptions(method.expressions(self.options), self.scope)
        self.taken: dict[str, None] = {}

    @property
    def terms(self) -> tuple[str, ...]:
        return self.method.terms_for(self.model, self.options)

    @property
    def title(self) -> str:
        """What messages call it."""
        return "this estimator" if self.method in (SHARED_OPTIONS, _STACKED) else self.method.name

    @property
    def main_term(self) -> str | None:
        """The term that is meant where none is named."""
        terms = self.terms
        slopes = [term for term in terms if term in self.model.regressors and term != INTERCEPT]
        only = [TEST] if TEST in terms else slopes or terms
        return only[0] if len(only) == 1 else None

    @property
    def tests_a_size(self) -> bool:
        """Whether its hypothesis is that of an effect other than zero."""
        hypothesis = self.method.hypothesis(self.options)
        if test := hypothesis.get("test"):
            terms = tuple(term for term in self.terms if term != TEST)
            return bool(read_hypothesis(test, terms, self.model).values.any())
        return "mu" in hypothesis

    @property
    def has_bounded_outcome(self) -> bool:
        """Whether it takes only some numbers as an outcome, as a Poisson regression does."""
        return not self.method.takes_any_outcome(self.options)

    @property
    def clusters(self) -> list[list[Node]]:
        """The groupings within which it takes rows to be dependent."""
        random = self.formula.random if self.formula else ()
        return [*self.row_options.nodes.get("cluster", ()), *(list(each.group) for each in random)]

    def own_term(self, name: str) -> str | None:
        name = self.renamed.get(name, name)
        return find_term(name, self.terms) or find_term(read_term(name), self.terms)

    def take(self, name: str | None, quantity: str) -> str:
        """The term that an expression asks for, which from now on it has to give."""
        terms = self.terms
        if name is None and not self.main_term:
            raise InputError(f"name the term, as in {quantity}({self.name}, {terms[-1]})")
        if not (term := self.main_term if name is None else self.own_term(name)):
            written = read_term(name or "")
            raise InputError(
                f"the fit {self.name} has no term '{written}'{suggest(written, terms)}"
            )
        self.taken[term] = None
        return term

    def answer(self, call: Call, scope: Scope) -> Value | None:
        """The value of a call such as ``fitted(fit)``, if it has its own way to give that."""
        return None

    def take_diagnostic(self, name: str) -> None:  # noqa: B027
        """Note that an expression asks for this diagnostic."""

    def report(self, estimands: Sequence[str] | None) -> dict[str, str]:
        """The terms under which it is recorded, each with the one of its own that stands there.

        Without a list of estimands, as on real data, those are all its terms.
        """
        for name in self.renamed:
            if not self.own_term(name):
                with within("terms", name):
                    own = self.renamed[name]
                    raise InputError(f"the fit has no term '{own}'{suggest(own, self.terms)}")
        if estimands is None:
            names = {self.own_term(name): name for name in self.renamed}
            return {names.get(term, term): term for term in self.terms}
        sources = {name: term for name in estimands if (term := self.own_term(name))}
        self.taken |= dict.fromkeys(sources.values())
        if sources or (estimands and TEST not in self.terms):
            return sources
        if estimands:
            return {estimands[0] if len(estimands) == 1 else TEST: TEST}
        return {TEST: self.main_term} if self.main_term else {}

    def variables_of(self, term: str) -> tuple[str, ...]:
        """The variables on which a term depends, sorted within a product so that X:A is as A:X."""
        term = self.renamed.get(term, term)
        if self.layout and (column := find_term(term, self.layout.model.columns)):
            factors = [self.scope.usage([x]).names for x in self.layout.factors_of(column)]
            return tuple(dict.fromkeys(name for names in sorted(factors) for name in names))
        named = self.scope.variables.held(re.findall(r"[\w.]+", term))
        return tuple(name for name in named if name in self.usage.names)

    def categorical(self) -> set[str]:
        """The variables whose numbers it takes for categories."""
        factors = self.formula.factors if self.formula else ()
        names = (canonical(wrapped(each)) for each in factors if is_categorical(each))
        return set(map(self.scope.variable_behind, names))

    def problems(self) -> list[str]:
        found = self.method.problems(self.model, self.options)
        return [text.replace(self.method.name, self.title, 1) for text in found]

    def rows_used(self, sample: Sample) -> Booleans:
        """A (replicate, row) mask of the rows that the fit uses."""
        return self.row_options.chosen(sample)

    def fit(self, sample: Sample) -> FittedModel:
        return sample.once(self.key, self._fit)

    def estimates(self, sample: Sample) -> Estimates:
        """Its results, in which a replicate fails if it lacks a term that is taken."""
        return checked_for(self.taken, self.fit(sample), sample.count)

    def prediction(self, changes: Mapping[str, Value], identity: Any, is_known: bool) -> Value:
        """Each row's fitted value, with the variables in ``changes`` set to other values.

        ``is_known`` says that those values rest on no later step.
        """
        raise InputError(f"{self.method.name} gives no fitted values")

    @abstractmethod
    def _fit(self, sample: Sample) -> FittedModel: ...

    def _with_test(self, estimates: Estimates, sample: Sample) -> FittedModel:
        """The results with the test of the option ``test``, where no `Method` has made it."""
        if self.plan.test:
            nothing = np.empty((sample.count, 0, sample.length))
            design = Design(self.model, nothing, sample.seeds, sample.level, sizes=sample.sizes)
            estimates = concluded(with_inference(design, estimates, self.plan), self.plan)
        return FittedModel(estimates, ())


def checked_for(terms: Collection[str], fitted: FittedModel, count: int) -> Estimates:
    return with_notes(fitted.estimates, fitted.unidentified(terms, count), {})


def with_notes(estimates: Estimates, failures: Masks, warnings: Masks) -> Estimates:
    """The estimates with these failures and warnings first, as a replicate keeps only one."""
    if not failures and not warnings:
        return estimates

    def joined(first: Masks, second: Mapping[str, Booleans]) -> Masks:
        return {**first, **second, **{x: first[x] | second[x] for x in first.keys() & second}}

    return replace(
        estimates,
        failures=joined(failures, estimates.failures),
        warnings=joined(warnings, estimates.warnings),
    )
