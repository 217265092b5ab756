"""Resampling and imputation around all of an estimator's steps.

The wrappers of a `Method` do the work. They are given a design whose columns are the variables as
they are, so that every step is made again from each resample or imputation.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.design import Design, Model, Source
from simstudy.estimators.estimates import TEST, Estimates
from simstudy.estimators.imputation.options import (
    OPTION_TYPES,
    auxiliary_variables,
    variable_problems,
)
from simstudy.estimators.inference.options import CLUSTER_ERRORS
from simstudy.estimators.method import RESAMPLING, Method
from simstudy.estimators.registry import find_method
from simstudy.fitting.regression import Regression
from simstudy.fitting.row_options import RowOptions
from simstudy.fitting.sample import Sample, Variables
from simstudy.fitting.scope import Scope, as_groups
from simstudy.fitting.steps.imputed_terms import bounded_outcomes, derived_terms
from simstudy.fitting.usage import Usage
from simstudy.numerics.arrays import Floats, stacked
from simstudy.scenario.estimator_model import Estimator

Options = dict[str, Any]
Work = Callable[[Sample], Estimates]

WRAPPING = (*RESAMPLING, *OPTION_TYPES)


@dataclass(frozen=True, kw_only=True)
class _Whole(Model):
    """The variables as columns, the terms that are made of them, and how."""

    reports: tuple[str, ...]
    work: Callable[[Design], Estimates] | None = field(default=None, compare=False)


def expressions(design: Design) -> Estimates:
    model: Any = design.model
    return model.work(design)


EXPRESSIONS = Method(expressions, (), attrgetter("reports"), censoring=False, ragged=True)
"""The method of an estimator that has none."""
_STEPS_AND_FIT = replace(EXPRESSIONS, covariance=True)


def split_options(estimator: Estimator) -> tuple[Options, Options]:
    """Those that wrap all the steps, and those of the last fit."""
    options = dict(estimator.options)
    if estimator.formula is None:
        return options, {}
    outer = {name: v for name, v in options.items() if name in WRAPPING}
    inner = {name: v for name, v in options.items() if name not in outer}
    if options.get("cluster") and (outer.get("bootstrap") or outer.get("permutations")):
        outer["cluster"] = options["cluster"]
        errors = options.get("se") or "robust"
        if not (
            find_method(str(estimator.method)).sandwich and errors in (*CLUSTER_ERRORS, "robust")
        ):
            del inner["cluster"]
    if outer and options.get("test"):
        outer["test"] = options["test"]
    return outer, inner


class _Inside(NamedTuple):
    work: Work
    terms: tuple[str, ...]
    last: Model | None
    usage: Usage


class Wrapped:
    """``work`` under ``options``. ``last`` is the model of its last fit, if it ends with one."""

    def __init__(
        self,
        work: Work,
        terms: tuple[str, ...],
        last: Model | None,
        usage: Usage,
        regressions: Sequence[Regression],
        options: Options,
        scope: Scope,
    ) -> None:
        imputing = {name: v for name, v in options.items() if name in OPTION_TYPES}
        others = {name: v for name, v in options.items() if name not in imputing}
        self._layers: list[_Layer] = []
        own = tuple(term for term in terms if term != TEST or not options.get("test")) or terms
        inside = _Inside(work, own, last, usage)
        if others and not (last and others.keys() == {"test"}):
            self._layers.append(layer := _Resampled(inside, others, scope))
            inside = inside._replace(work=layer, usage=layer.usage)
        if imputing:
            imputing |= {"test": options["test"]} if options.get("test") else {}
            self._layers.append(_Imputed(inside, imputing, scope, regressions))
        self.terms = self._layers[-1].terms

    def problems(self) -> list[str]:
        return [problem for layer in self._layers for problem in layer.problems()]

    def revision(self) -> str | None:
        return EXPRESSIONS.revision_for(self._layers[-1].options)

    def __call__(self, sample: Sample) -> Estimates:
        return self._layers[-1](sample)


class _Layer:
    """``names`` are the variables that become the design's columns."""

    def __init__(
        self, inside: _Inside, names: list[str], options: Options, variables: Variables
    ) -> None:
        self.options, self._variables, self._names = options, variables, names
        columns = tuple(column for name in names for column in variables.columns_of(name))
        factors = inside.last.factors if inside.last else ()
        self.model = _Whole((), columns, factors=factors, reports=inside.terms)
        self._work, self._method = inside.work, _STEPS_AND_FIT if inside.last else EXPRESSIONS
        self.terms = self._method.terms_for(self.model, options)

    def problems(self) -> list[str]:
        if not self._names:
            return ["it reads no variable, so there is nothing to resample or impute"]
        found = self._method.problems(self.model, self.options)
        return [text.replace("expressions ", "this estimator ", 1) for text in found]

    def __call__(self, sample: Sample) -> Estimates:
        raise NotImplementedError

    def _run(self, design: Design, work: Callable[[Design], Estimates]) -> Estimates:
        model = replace(self.model, work=work)
        return self._method(replace(design, model=model), **self.options)

    def _unpacked(self, design: Design) -> dict[str, Floats]:
        columns = dict(zip(self.model.columns, design.columns.swapaxes(0, 1), strict=True))
        return self._variables.joined(columns, self._names)

    def _stacked(self, columns: Mapping[str, Floats]) -> Floats:
        arrays = tuple(columns[name] for name in self.model.columns)
        return stacked(arrays, max(map(len, arrays)))


class _Resampled(_Layer):
    def __init__(self, inside: _Inside, options: Options, scope: Scope) -> None:
        variables, usage = scope.variables, inside.usage
        self._rows = RowOptions(EXPRESSIONS.expressions(options), scope)
        self.usage = usage | self._rows.usage
        is_by_cluster = options.get("bootstrap") and options.get("cluster")
        grouping = [name for name in _held(usage.groups, variables) if name not in variables.blocks]
        self._labels = {as_groups(name): name for name in grouping if is_by_cluster}
        names = [*_held(usage.names, variables), *self._labels]
        super().__init__(inside, names, options, variables)
        self.model = replace(self.model, units=tuple(self._labels))

    def problems(self) -> list[str]:
        found = super().problems()
        if self.usage.in_order and self.options.get("bootstrap") and "cluster" not in self.options:
            found.append(
                "resampling rows breaks the order that lag and cumsum follow; give the option "
                "cluster, or make the lags under data"
            )
        return found

    def __call__(self, sample: Sample) -> Estimates:
        def work(design: Design) -> Estimates:
            return self._work(_sample(self._unpacked(design), design, sample.incomplete))

        values = sample.variables | {key: sample[name] for key, name in self._labels.items()}
        columns = self._stacked(self._variables.spread(values, self._names))
        extra = {k: stacked(v, sample.count) for k, v in self._rows.build(sample).items()}
        if self._rows.subset:
            extra["subset"] = self._rows.chosen(sample)[:, None].astype(float)
        design = Design(self.model, columns, sample.seeds, sample.level, None, sample.sizes, extra)
        return self._run(design, work)


class _Imputed(_Layer):
    """The variables that only tell groups apart go along with their rows, and predict nothing."""

    def __init__(
        self, inside: _Inside, options: Options, scope: Scope, regressions: Sequence[Regression]
    ) -> None:
        variables, usage, auxiliary = scope.variables, inside.usage, auxiliary_variables(options)
        for name in auxiliary:
            if variables.holder(name) is None:
                hint = suggest(name, variables.names)
                raise InputError(f"auxiliary names '{name}', which is no variable{hint}")
        super().__init__(inside, _held((*usage.numbers, *auxiliary), variables), options, variables)
        self._carried = [n for n in _held(usage.groups, variables) if n not in self._names]
        named = (name for name, is_so in auxiliary.items() if is_so)
        categorical = (name for each in regressions for name in each.categorical())
        self._categorical = frozenset({*categorical, *variables.categories, *named})
        self._terms = partial(derived_terms, regressions, self._names)
        self._bounded = bounded_outcomes(regressions)

    def problems(self) -> list[str]:
        found = variable_problems(self.options, self.model.columns, self._categorical)
        return super().problems() + found

    def __call__(self, sample: Sample) -> Estimates:
        if not (sample.incomplete and self.options.get("impute")):
            return self._work(sample)

        def work(design: Design) -> Estimates:
            carried = {name: design.extra[f"({name})"][:, 0] for name in self._carried}
            return self._work(_sample(self._unpacked(design) | carried, design, False))

        variables = self._variables.spread(sample.variables, self._names)
        source = Source(variables, self._stacked, self._categorical, self._terms, self._bounded)
        extra = {f"({name})": sample.variables[name][:, None] for name in self._carried}
        columns = self._stacked(variables)
        design = Design(
            self.model, columns, sample.seeds, sample.level, source, sample.sizes, extra
        )
        return self._run(design, work)


def _held(names: tuple[str, ...], variables: Variables) -> list[str]:
    return list(dict.fromkeys(filter(None, map(variables.holder, names))))


def _sample(variables: dict[str, Floats], design: Design, incomplete: bool) -> Sample:
    variables = {name: np.ascontiguousarray(values) for name, values in variables.items()}
    return Sample(
        variables,
        design.sizes,
        design.replicates,
        design.n,
        seeds=design.seeds,
        level=design.level,
        incomplete=incomplete,
    )
