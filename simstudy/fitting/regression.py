"""A method with its formula and options, bound to the variables of a cell."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.design import Design, Source
from simstudy.estimators.imputation.options import auxiliary_variables, variable_problems
from simstudy.estimators.method import Method
from simstudy.fitting.columns.layout import Layout
from simstudy.fitting.fitted import Fitted, refitted
from simstudy.fitting.row_options import RowOptions
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Usage, usage
from simstudy.language.formula import Formula
from simstudy.language.formula.terms import term_name, wrapped
from simstudy.language.syntax import canonical
from simstudy.numerics.arrays import Booleans, Floats, stacked


class Regression:
    """
    Attributes
    ----------
    usage
        What its formula and options read, through any steps.
    key
        The same for all that give the same results.
    """

    def __init__(
        self,
        method: Method,
        formula: Formula,
        options: Mapping[str, Any],
        scope: Scope,
        leave_out: Collection[str] = (),
    ) -> None:
        self.method, self.formula, self.options, self.scope = method, formula, options, scope
        self._labelled, self._leave_out = method.labelled_outcome, frozenset(leave_out)
        direct = scope.shared(formula, lambda: _usage(formula))
        key = formula, scope.step_keys(direct.names), self._labelled, self._leave_out
        try:
            self.layout = scope.shared(key, lambda: self.layout_in(scope))
        except InputError as error:
            raise InputError(f"in {formula.text}: {error}") from None
        self.model = self.layout.model
        self.row_options = RowOptions(method.expressions(options), scope)
        self._of_formula = scope.resolved(direct)
        self.usage = self._of_formula | self.row_options.usage
        self._auxiliary = auxiliary_variables(options)
        self._design_key = self.layout, self.row_options.key, tuple(self._auxiliary.items())
        self._key = formula.canonical(), *key[1:]

    @cached_property
    def key(self) -> str:
        options = sorted(self.options.items())
        return repr((self.method.name, self._key, options, self.row_options.key))

    @property
    def terms(self) -> tuple[str, ...]:
        return self.method.terms_for(self.model, self.options)

    @property
    def is_plain(self) -> bool:
        """Whether imputed variables give its design row by row, with nothing else to redo."""
        model, further = self.model, self.row_options
        return not (
            self.usage.across_rows
            or model.offset
            or model.random
            or further.subset
            or set(further.usage.numbers) & set(self._of_formula.numbers)
        )

    @property
    def lists_levels(self) -> bool:
        return any(levels.are_listed for levels in self.layout.levels.values())

    def layout_in(self, scope: Scope) -> Layout:
        return Layout(
            self.formula, scope, labelled_outcome=self._labelled, leave_out=self._leave_out
        )

    def problems(self) -> list[str]:
        columns = [c for name in self._imputed() for c in self.scope.variables.columns_of(name)]
        found = self.method.problems(self.model, self.options)
        return (
            found + self._crossing() + variable_problems(self.options, columns, self.categorical())
        )

    def _crossing(self) -> list[str]:
        """What ``rows`` already shows, and would otherwise fail every replicate."""
        units = self.scope.variables.units
        groups = {term_name(effects.group) for effects in self.formula.random}
        outer, *inner = [name for name in units if name in groups] or [""]
        return [
            f"{self.method.name} cannot fit the crossed random effects of {outer} and {name}; "
            'lme4 can, as method: "lme4::lmer"'
            for name in inner
            if units[name]
        ]

    def categorical(self) -> frozenset[str]:
        wrapped_here = (canonical(wrapped(factor)) for factor in self.layout.levels)
        named = (name for name, is_so in self._auxiliary.items() if is_so)
        return frozenset({*self.scope.variables.categories, *wrapped_here, *named})

    def design(self, sample: Sample) -> Design:
        return sample.once(self._design_key, self._design)

    def fit(self, sample: Sample) -> Fitted:
        return sample.once(self.key, self._fit)

    def _fit(self, sample: Sample) -> Fitted:
        design = self.design(sample)
        estimates = self.method(design, **self.options)
        fitted = refitted(estimates, design, self.layout.generated, self.method, self.options)
        if unlisted := self.unlisted(sample):
            failures = {text: np.asarray(rows.any(axis=1)) for text, rows in unlisted.items()}
            estimates = replace(fitted.estimates, failures=failures | {**fitted.estimates.failures})
            return replace(fitted, estimates=estimates)
        return fitted

    def unlisted(self, sample: Sample) -> dict[str, Booleans]:
        """The rows in use whose value is not among the listed levels, by what to say of them."""
        found = {}
        for levels in self.layout.levels.values():
            if levels.are_listed:
                x = np.broadcast_to(levels.variable.compute(sample), (sample.count, sample.length))
                rows = levels.outside(x) & self.row_options.chosen(sample)
                # A replicate is known by its own first value, so that batches do not matter.
                first = x[np.arange(sample.count), rows.argmax(axis=1)]
                for value in np.unique(first[rows.any(axis=1)]):
                    found[levels.complaint(value)] = rows & (first == value)[:, None]
        return found

    def _design(self, sample: Sample) -> Design:
        built = sample.once(self.layout, self.layout.build)
        parts = built.extra | self.row_options.build(sample)
        extra = {name: stacked(columns, sample.count) for name, columns in parts.items()}
        source = self._source(sample)
        if self.row_options.subset:  # The other rows are then dropped as incomplete ones are.
            outside = np.where(self.row_options.chosen(sample), 0.0, np.nan)
            extra["subset"] = 1 + outside[:, None]
            variables = {**(source.variables if source else {}), "(subset)": outside}
            source = Source(variables, self._rebuild)
        return Design(
            self.model, built.columns, sample.seeds, sample.level, source, sample.sizes, extra
        )

    def _source(self, sample: Sample) -> Source | None:
        if self.usage.leaves_gaps:
            return Source({"(any)": np.full((sample.count, sample.length), np.nan)}, self._rebuild)
        if not sample.incomplete:
            return None
        names = self._imputed() if self.options.get("impute") else self._held(self.usage.names)
        variables = self.scope.variables.spread(sample.variables, names)
        return Source(variables, self._rebuild, self.categorical())

    def _imputed(self) -> list[str]:
        return self._held([*self._of_formula.numbers, *self._auxiliary])

    def _held(self, names: Collection[str]) -> list[str]:
        return list(dict.fromkeys(filter(None, map(self.scope.variables.holder, names))))

    def _rebuild(self, columns: Mapping[str, Floats]) -> Floats:
        count, n = next(iter(columns.values())).shape
        values = self.scope.variables.joined(columns, self._imputed())
        sample = Sample(values, None, count, n, seeds=np.zeros(count, dtype=np.uint64))
        return stacked(self.layout.build(sample).columns, count)


def _usage(formula: Formula) -> Usage:
    return usage([formula.outcome, *formula.factors, *formula.offsets], formula.groups)
