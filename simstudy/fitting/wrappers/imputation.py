"""Multiple imputation around all of an estimator's steps."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.complete_cases import packed
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.pipeline import Pipeline
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample
from simstudy.fitting.usage import Usage
from simstudy.inference.estimates import Estimates, failed_fit, gather
from simstudy.inference.options import ImputationSettings, auxiliary_variables, variable_problems
from simstudy.language.syntax import Name, Node, canonical
from simstudy.numerics.arrays import Booleans, Floats, stacked

if TYPE_CHECKING:
    from simstudy.inference.imputation.pooling import Copies

# The copies are kept for other estimators if they hold fewer values than this.
_KEPT_VALUES = 20_000_000


class _Completed(NamedTuple):
    copies: "Copies"
    sample: Sample | None


class Imputation:
    """Multiple imputation, from the variables, terms and rows that the result rests on.

    ``usage`` also has what the diagnostics read, which goes along and is left as it is.
    """

    def __init__(self, analysis: Pipeline, usage: Usage) -> None:
        self._analysis, self._scope = analysis, analysis.scope
        self._request, variables = ImputationSettings.of(analysis.options), analysis.scope.variables
        auxiliary = auxiliary_variables(analysis.options)
        for name in auxiliary:
            if variables.holder(name := self._scope.variable_behind(name)) is None:
                hint = suggest(name, variables.names)
                raise InputError(f"auxiliary names '{name}', which is no variable{hint}")
        # An absorbed effect is a categorical predictor, as C(g) after the covariates would be.
        self._effects = {
            self._effect_name(nodes): nodes
            for fit in analysis.fits
            for option in ("absorb", "strata")
            for nodes in fit.row_options.nodes.get(option, ())
        }
        helpers = variables.held(map(self._scope.variable_behind, auxiliary))
        numbers, formula = analysis.usage.numbers, analysis.result.formula
        if self._effects and formula and formula.endogenous:
            covariates = (factor for term in formula.exogenous for factor in term)
            early = self._scope.usage([formula.outcome, *covariates]).names
            numbers = tuple(name for name in numbers if name in early)
        used = dict.fromkeys((*numbers, *self._effects, *analysis.usage.numbers, *helpers))
        self._optional = [name for name in analysis.usage.conditions if name not in used]
        self.names = [*used, *self._optional]
        self._categorical = frozenset(
            {*variables.categories, *self._effects}
            | {self._scope.variable_behind(name) for name, is_so in auxiliary.items() if is_so}
            | {name for fit in analysis.fits for name in fit.categorical()}
        )
        self._usage = usage | Usage(variables.held(self.names))

    def problems(self) -> list[str]:
        columns = [c for name in self.names for c in self._scope.variables.columns_of(name)]
        return variable_problems(self._analysis.options, columns, self._categorical)

    def __call__(self, sample: Sample, analyse: Callable[[Sample], Estimates]) -> Estimates:
        """The pooled estimates. A replicate fails if the analysis fails in any of its copies."""
        from simstudy.inference.imputation.pooling import pool

        result, count = self._analysis.result, self._request.copies
        is_small = sample.count * sample.length * len(self._usage.names) * count <= _KEPT_VALUES
        batches = (
            sample.once(self._key, lambda _: list(self._completed(sample)))
            if is_small
            else self._completed(sample)
        )
        hypothesis, own = (
            result.method.hypothesis(result.options),
            not isinstance(result, MethodOnFormula),
        )
        fitted, failed = [], []
        for (positions, _, _, failures, warnings, suspects), copies in batches:
            if copies is None:
                nothing = failed_fit(result.terms, "", len(positions))
                failed.append((positions, replace(nothing, failures=failures)))
                continue
            part = pool(analyse(copies), count, sample.level, hypothesis, keeps_own_tests=own)
            for reason, mask in part.failures.items():
                hinted = {f"{reason}; {hint}": mask & suspect for hint, suspect in suspects.items()}
                failures = failures | hinted | {reason: mask}
            warnings = warnings | dict(part.warnings)
            fitted.append((positions, replace(part, failures=failures, warnings=warnings)))
        return gather(fitted + failed, sample.count)

    @np.errstate(all="ignore")
    def rows(self, sample: Sample) -> Booleans:
        """A (replicate, row) mask of the rows in which a variable that has gaps is read.

        A condition chooses no rows in a replicate in which it waits on the imputations itself.
        """
        scope, rows = self._scope, np.zeros((sample.count, sample.length), dtype=bool)

        def have_gaps(names: tuple[str, ...]) -> Booleans:
            gaps = np.zeros((sample.count, 1), dtype=bool)
            for values in scope.variables.spread(sample.variables, names).values():
                gaps |= (np.isnan(values) & sample.rows).any(axis=1, keepdims=True)
            return gaps

        anywhere = rows.copy()
        for _, names, conditions in self._analysis.usage.readings:
            chosen = sample.rows
            for node in filter(self._is_settled_by_data, conditions):
                met = self._analysis.rows_meeting(sample, [node])
                chosen = chosen & (met | have_gaps(scope.usage([node]).names))
            rows |= chosen & have_gaps(names)
            anywhere |= chosen
        return np.where(rows.any(axis=1, keepdims=True), rows, anywhere)

    @cached_property
    def _key(self) -> tuple[object, ...]:
        """A key that is equal for all estimators whose completed copies are the same."""
        usage, terms = self._usage, [(layout, tuple(names)) for layout, names in self._terms]
        groups = repr([fit.clusters for fit in self._analysis.fits])
        steps = self._scope.step_keys(self._analysis.usage.steps)
        model = tuple(self.names), tuple(terms), self._categorical, self._bounded, groups, steps
        return (
            self._request,
            *model,
            usage.names,
            usage.carried,
            usage.has_function,
            self._analysis.usage.readings,
        )

    def _effect_name(self, nodes: list[Node]) -> str:
        name = self._scope.variable_behind(":".join(map(canonical, nodes)))
        return name if name in self._scope.variables.names else f"({name})"

    def _is_settled_by_data(self, node: Node) -> bool:
        return not self._scope.usage([node]).has_fit

    def _is_derived_by_row(self, nodes: list[Node]) -> bool:
        """Whether the imputed variables give it, with no fit, and in any rows."""
        usage = self._scope.usage(nodes)
        kinds = {each.kind for each in usage.carried}
        is_plain = not (usage.has_fit or usage.in_order or kinds - {"groups"})
        return is_plain and {*usage.names} <= {*self.names}

    @cached_property
    def _terms(self) -> list[tuple[DesignMatrix, list[str]]]:
        """The columns of the fits, which are predictors. Leaving one out would bias it to 0."""
        return [
            (
                layout,
                [c for c in layout.model.columns if self._is_derived_by_row(layout.factors_of(c))],
            )
            for layout in dict.fromkeys(fit.layout for fit in self._analysis.fits)
            if layout
        ]

    @cached_property
    def _others(self) -> list[Node]:
        """Offsets, and the variables that are read elsewhere than in those columns."""
        analysis, variables = self._analysis, self._scope.variables
        offsets = [x for fit in analysis.fits if fit.formula for x in fit.formula.offsets]
        is_whole = all(len(names) == len(layout.model.columns) for layout, names in self._terms)
        names = () if analysis.lone_fit and is_whole and not offsets else analysis.usage.numbers
        columns = [Name(column) for name in names for column in variables.columns_of(name)]
        return [*(node for node in offsets if self._is_derived_by_row([node])), *columns]

    @cached_property
    def _bounded(self) -> frozenset[str]:
        """The outcomes of models, such as Poisson's, that cannot take any number."""
        fits = (fit for fit in self._analysis.fits if fit.has_bounded_outcome)
        outcomes = self._scope.usage(fit.formula.outcome for fit in fits if fit.formula).names
        return frozenset(c for name in outcomes for c in self._scope.variables.columns_of(name))

    @np.errstate(all="ignore")
    def _build(
        self, others: list[Callable[[Sample], Floats]], columns: Mapping[str, Floats]
    ) -> Floats:
        count, n = next(iter(columns.values())).shape
        variables = self._scope.variables.joined(columns, self.names)
        sample = Sample(
            variables, None, count, n, seeds=np.zeros(count, np.uint64), incomplete=True
        )
        built = [
            column for layout, names in self._terms for column in layout.columns(sample, names)
        ]
        built += [sample.column(compute(sample)) for compute in others]
        return stacked(tuple(built) or (np.ones((1, n)),), count)

    def _completed(self, sample: Sample) -> Iterator[_Completed]:
        from simstudy.inference.imputation.chained import IncompleteData
        from simstudy.inference.imputation.pooling import completed  # It needs Numba.

        scope, analysis, rows = self._scope, self._analysis, self.rows(sample)
        is_whole = bool((rows == sample.rows).all())

        def in_rows(values: Floats) -> Floats:
            return sample.whole(values) if is_whole else packed(sample.whole(values), rows)

        with np.errstate(all="ignore"):
            effects = {name: scope.groups(x).compute(sample) for name, x in self._effects.items()}
            clusters = [scope.groups(x).compute(sample) for f in analysis.fits for x in f.clusters]
        conditions = dict.fromkeys(x for each in analysis.usage.readings for x in each.conditions)
        met = (
            analysis.rows_meeting(sample, [x]) for x in filter(self._is_settled_by_data, conditions)
        )
        variables = scope.variables.spread(effects | sample.variables, self.names)
        source = IncompleteData(
            variables={name: in_rows(values) for name, values in variables.items()},
            columns=(*(x for _, names in self._terms for x in names), *map(canonical, self._others))
            or ("1",),
            build=partial(self._build, [scope.labelled(node).compute for node in self._others]),
            seeds=sample.seeds,
            categorical=self._categorical,
            bounded=self._bounded,
            optional=frozenset(
                c for name in self._optional for c in scope.variables.columns_of(name)
            ),
            indicators=tuple(in_rows(each.astype(float)) for each in met),
            clusters=tuple(map(in_rows, clusters)),
        )
        carried = scope.carrying(sample, self._usage, ["missing"])
        for copies in completed(source, rows.sum(axis=1), self._request):
            yield _Completed(
                copies._replace(variables={}), self._filled(carried, rows, copies, is_whole)
            )

    def _filled(
        self, sample: Sample, rows: Booleans, copies: "Copies", is_whole: bool
    ) -> Sample | None:
        """The copies, in which the rows that were left out keep their gaps."""
        if copies.seeds is None:
            return None
        variables, parents = self._scope.variables, copies.positions.repeat(self._request.copies)
        names = [name for name in self.names if name in sample.variables]
        if is_whole:
            n = next(iter(copies.variables.values())).shape[1]
            others = sample.variables.keys() - {*names}
            values = {name: sample.whole(sample[name])[..., parents, :n] for name in others}
            values, sizes = values | variables.joined(copies.variables, names), None
        else:
            taken, chosen = sample.take(parents), rows[parents]
            for name, column in variables.spread(taken.variables, names).items():
                column[chosen] = copies.variables[name].ravel()
            values, sizes = taken.variables, taken.sizes
        altered = sample.altered | {*names}
        return sample.copies(values, sizes, copies.seeds, incomplete=False, altered=altered)
