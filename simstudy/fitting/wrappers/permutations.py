"""Randomisation tests: an estimator's own statistic, against its values on permuted data."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.complete_cases import only_rows, packed
from simstudy.fitting.bound_fit import Masks, checked_for, with_notes
from simstudy.fitting.pipeline import Pipeline
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.sample import Sample
from simstudy.fitting.steps import Stated
from simstudy.fitting.usage import Usage
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import Estimates, any_of, gather, has_own_test, with_tests
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.inference.options import listed
from simstudy.language.formula import term_name
from simstudy.language.syntax import Name, Node
from simstudy.numerics.arrays import Booleans, Floats, Integers, stacked

MOST_SUBJECTS = 1_000_000
"""The most rows in a table of counts, which is permuted one row at a time."""

# Statistics that are equal in exact arithmetic differ by rounding.
_TIED = 1e-9
_ONE_SIDED = 0.95
_FEWEST_TO_JUDGE = 19
_STUCK = (
    "clusters of different sizes cannot exchange a variable that varies within them; "
    "to permute within groups, use 'blocks'"
)
_OFF_CENTRE = (
    "the permuted estimates do not centre on 0, so only large ones count as extreme; "
    "for a ratio, state its logarithm"
)
_COUNTS = (
    "rows are permuted, and not the subjects that their weights count, which leaves too few "
    "arrangements for a test; give each subject a row"
)
_NEEDS_PERMUTE = "needs the variable to permute, as in permute: A"
# What goes along with the variables of a copy.
_EFFECTS, _WEIGHTS = "(effects)", "(weights)"
_OWN_TEST = "permutations would test for no effect, in place of the function's own hypothesis"


class Scheme(NamedTuple):
    """One set of permutations: the columns that move together, and the terms that it tests."""

    variables: tuple[str, ...]
    terms: tuple[str, ...]


class Permutations:
    """A permutation test: p = (1 + the permutations at least as extreme) / (1 + all).

    Values move only among the rows in which they are read, and all else is made again from them.
    """

    def __init__(self, analysis: Pipeline) -> None:
        self._analysis, self._result, self._plan = analysis, analysis.result, analysis.plan
        self._scope, self._variables = analysis.scope, analysis.scope.variables

    def problems(self) -> list[str]:
        try:
            moved = {
                name for each in self._schemes for name in self._variables.held(each.variables)
            }
            for option in ("cluster", "blocks"):
                for name in moved & {*self._scope.usage(self._result.row_options.of(option)).names}:
                    raise InputError(
                        f"cannot permute {name}, as '{option}' would not follow it; name another"
                    )
        except InputError as error:
            return [f"{self._result.title} {error}"]
        return [
            f"permutations would test for no effect, in place of the hypothesis of {fit.name}"
            for fit in self._analysis.fits[:-1]
            if fit.tests_a_size and self._result.states_a_test
        ]

    def __call__(self, sample: Sample) -> Estimates:
        from simstudy.inference.bootstrap import in_parts  # It needs Numba.

        if sample.count * self._plan.permutations > MOST_SUBJECTS:
            sample = self._scope.carrying(sample, self._analysis.usage)
            return in_parts(sample, self._tested, self._plan.permutations)
        return self._tested(sample)

    @cached_property
    def _hypothesis(self) -> tuple[list[str], dict[str, float]]:
        """The terms that are tested, and the effects that they have if those are not all zero."""
        terms, method = self._analysis.tested_terms, self._result.method
        if not self._plan.test:
            return list(terms), {}
        contrasts, values = read_hypothesis(self._plan.test, terms, self._result.model)
        involved = np.asarray(contrasts.any(axis=0))
        tested = [term for term, is_in in zip(terms, involved, strict=True) if is_in]
        if not values.any() or method.permutations == "instruments":
            return tested, {}
        if not method.linear or involved.sum() != len(values) or INTERCEPT in tested:
            raise InputError(
                "can test by permutation only that there is no effect, or with ols that it has a "
                "stated size"
            )
        assert self._result.formula is not None
        if name := self._analysis.variable_refitted([self._result.formula.outcome]):
            raise InputError(f"cannot test a stated size by permutation, as its steps read {name}")
        return tested, dict(
            zip(tested, np.linalg.solve(contrasts[:, involved], values), strict=True)
        )

    @cached_property
    def _schemes(self) -> list[Scheme]:
        """The sets of permutations. Without ``permute``, each term's own variable is permuted."""
        result, (tested, effects) = self._result, self._hypothesis
        model = result.layout.model if result.layout else Model((), ())
        outcome = {name for column in model.outcome for name in self._columns_of(column)}
        own = [term for term in tested if term not in model.outcome and self._columns_of(term)]
        if isinstance(result, MethodOnFormula):
            own = [term for term in own if term in model.regressors]
        sets, found = self._sets(own, model), []
        for names in sets:
            moved = {*names, *(outcome if model.censored and outcome & {*names} else ())}
            if moved >= {*self._columns(self._analysis.usage.numbers)} >= {*self._named_columns}:
                raise InputError(
                    "would permute all of its variables together, which changes nothing"
                )
            if effects and moved & outcome:
                raise InputError("cannot permute the outcome to test an effect other than zero")
            served = [term for term in own if moved & {*self._columns_of(term)}]
            if len(sets) > 1:
                served = [term for term in own if self._columns_of(term)[0] in moved]
            elif not (own and model.outcome) or model.endogenous or moved & outcome:
                served = served or [term for term in tested if term != INTERCEPT] or tested
            if not served:
                raise InputError(f"tests no term that depends on {', '.join(names)}")
            found.append(Scheme(tuple(sorted(moved)), tuple(served)))
        return [each for each in found if result.taken.keys() & each.terms] or found

    def _sets(self, own: list[str], model: Model) -> list[list[str]]:
        if self._plan.permute:
            return [[column for name in listed(self._plan.permute) for column in self._named(name)]]
        read = self._columns(self._analysis.usage.names)
        if self._result.method.permutations == "instruments":
            return [[self._first(term) for term in model.instruments]]
        slopes = own or [term for term in model.regressors if term != INTERCEPT]
        if len(read) == 2 and (isinstance(self._result, Stated) or not slopes):
            return [read[:1]]  # Of two variables it does not matter which moves.
        if not slopes:
            raise InputError("has no regressor to permute" if model.outcome else _NEEDS_PERMUTE)
        names = list(dict.fromkeys(map(self._first, slopes)))
        return [[name] for name in names] if own and not self._plan.test else [names]

    def _first(self, term: str) -> str:
        layout = self._result.layout
        factors = layout.factors_of(term) if layout and term in layout.model.columns else []
        if self._scope.usage(factors).has_fit or not self._columns_of(term):
            raise InputError(_NEEDS_PERMUTE)
        return self._columns_of(term)[0]

    def _named(self, name: str) -> list[str]:
        """The columns that an entry of ``permute`` stands for."""
        name, usage = name.strip("`"), self._analysis.usage
        if name in self._scope.steps and self._scope.usage([Name(name)]).is_by_row:
            return self._columns(self._scope.usage([Name(name)]).names)
        known = self._variables.names if usage.has_function else usage.names
        if self._variables.holder(name) not in known:
            raise InputError(f"has no variable '{name}' to permute{suggest(name, known)}")
        return self._variables.columns_of(name)

    def _columns(self, names: tuple[str, ...]) -> list[str]:
        return [column for name in names for column in self._variables.columns_of(name)]

    def _columns_of(self, term: str) -> list[str]:
        """The columns on which a term depends. The term Z2 depends on one column of its block."""
        names, columns = self._result.variables_of(term), []
        for name in names:
            block = self._variables.columns_of(name)
            columns += [each for each in block if each in term.split(":")] or block
        return columns

    @property
    def _named_columns(self) -> list[str]:
        """The columns that give its results, without those that only choose the last fit's rows."""
        usage = self._analysis.usage
        return self._columns(usage.names if isinstance(self._result, Stated) else usage.numbers)

    def _tested(self, sample: Sample) -> Estimates:
        from simstudy.inference.permutations import extremeness

        whole, plan = self._analysis(sample), self._plan
        stopped = any_of(whole.failures, sample.count)
        if stopped.all():
            return whole
        if stopped.any():  # Their rows may be none, and their weights no counts.
            at = np.flatnonzero(~stopped)
            others = self._scope.carrying(sample, self._analysis.usage).take(at)
            tested = self._tested(others)
            reasons = {text: mask & stopped for text, mask in whole.failures.items()}
            parts = [(np.arange(sample.count), replace(whole, failures=reasons)), (at, tested)]
            return gather(parts, sample.count)
        observed, usual = extremeness(whole, sample.count)[..., None], with_tests(whole).p_value
        p_value = np.full(observed.shape[:2], np.nan) if usual is None else np.array(usual)
        failed, is_stuck = np.zeros(sample.count, np.int64), np.ones(sample.count, dtype=bool)
        failures: Masks = {}
        warnings: Masks = {}
        for scheme in self._schemes:
            shuffles = _Shuffles(self._analysis, sample, scheme, self._hypothesis[1])
            draws, estimates = shuffles.results(whole)
            terms = whole.terms if plan.test else scheme.terms
            served = [whole.terms.index(term) for term in terms]
            counts = (~np.isnan(draws[:, served])).sum(axis=2)
            extreme = (draws >= observed * (1 - _TIED * np.sign(observed))).sum(axis=2)[:, served]
            is_known = shuffles.can_move[:, None] & ~np.isnan(observed[:, served, 0])
            p_value[:, served] = np.where(is_known, (1 + extreme) / (1 + counts), np.nan)
            failed = np.maximum(
                failed, shuffles.can_move * (plan.permutations - counts.max(axis=1))
            )
            is_stuck &= ~shuffles.can_move
            failures |= shuffles.failures
            is_tied = np.isclose(draws, observed, rtol=_TIED, atol=0)[:, served].mean(axis=2)
            is_coarse = (is_tied > 1 - sample.level).any(axis=1) & shuffles.has_counts()
            warnings[_COUNTS] = warnings.get(_COUNTS, False) | is_coarse
            for text, mask in shuffles.warnings(estimates[:, served]).items():
                warnings[text] = warnings.get(text, False) | mask
        if whole.se is not None and whole.p_value is not None and not plan.test:
            failures[_OWN_TEST] = np.asarray(has_own_test(whole).any(1) & self._result.is_function)
        failures |= {
            _STUCK: is_stuck,
            "the fit failed in half or more of the permutations": 2 * failed >= plan.permutations,
        }
        warnings["permutations in which the fit failed are left out"] = failed > 0
        found = replace(whole, p_value=p_value, failures=failures, warnings=warnings)
        return with_notes(found, {}, dict(whole.warnings))


class _Shuffles:
    """The permuted copies of a sample, in one scheme."""

    def __init__(
        self, analysis: Pipeline, sample: Sample, scheme: Scheme, effects: dict[str, float]
    ) -> None:
        from simstudy.inference.permutations import can_move
        from simstudy.inference.resampling import unit_failures

        self._analysis, self._scheme, self._effects = analysis, scheme, effects
        scope, result = analysis.scope, analysis.result
        self._moved = scope.variables.held(scheme.variables)
        usage = analysis.usage | Usage(self._moved)
        self._rows = self._movable(sample)
        self.failures: Masks = {}
        self._sample = scope.carrying(sample, usage)
        if isinstance(result, MethodOnFormula) and effects:
            self._sample.variables[_EFFECTS] = self._total_effect(result.design(sample))
        self._is_table = result.method.weights == "counts" and "weights" in result.row_options.nodes
        self._is_packed = False
        if self._is_table or (analysis.lone_fit and usage.is_by_row and self._is_closed):
            self._sample = self._own_rows(sample)
            self._rows, self._is_packed = self._sample.rows, True
        spread = scope.variables.spread(self._sample.variables, self._moved)
        columns = tuple(self._sample.column(spread[name]) for name in scheme.variables)
        labels = result.row_options.build(self._sample).items()
        groupings: dict[str, Any] = {
            k: stacked(v, sample.count) for k, v in labels if k in ("cluster", "blocks")
        }
        design = Design(
            Model((), scheme.variables),
            stacked(columns, sample.count),
            sample.seeds,
            **groupings,
        )
        self._design = only_rows(design, self._rows)
        self.failures |= unit_failures(self._design)
        self.can_move = can_move(self._design)

    def results(self, whole: Estimates) -> tuple[Floats, Floats]:
        """Each copy's statistic and estimate, as (replicate, term, permutation)."""
        from simstudy.inference.permutations import extremeness
        from simstudy.inference.resampling import over_copies

        k = len(whole.terms)

        def statistic(made: tuple[Estimates, int]) -> Floats:
            found, count = made
            values = np.full((count, 2 * k), np.nan)
            if found.terms == whole.terms:
                values[:, :k] = extremeness(found, count)
                values[:, k:] = np.nan if found.estimate is None else found.estimate
            return values

        size = sum(values.size for values in self._sample.variables.values()) // self._sample.count
        size = size if self._fixed_design is None else self._fixed_design.columns[0].size
        count = self._analysis.plan.permutations
        values = over_copies(self._design, statistic, count, self._fits, size)
        return values[:, :k], values[:, k:]

    @np.errstate(all="ignore")
    def has_counts(self) -> Booleans:
        """The replicates in which a fit has whole weights above 1 that stay with their rows."""
        found = np.zeros(self._sample.count, dtype=bool)
        for fit in () if self._is_table else self._analysis.fits:
            for weights in fit.row_options.build(self._sample).get("weights", ()):
                found |= (weights > 1).any(axis=1) & ~(weights % 1 > 0).any(axis=1)
        return found

    def warnings(self, estimates: Floats) -> Masks:
        """Warnings of the ways in which the test may not be the one that was meant."""
        from simstudy.numerics.groups import groups_by_appearance

        analysis, found, sizes = self._analysis, {}, self._design.counts
        if not isinstance(analysis.result, MethodOnFormula):
            above, below = ((side * estimates > 0).sum(axis=2) for side in (1, -1))
            known = (~np.isnan(estimates)).sum(axis=2)
            is_off = (np.maximum(above, below) > _ONE_SIDED * known) & (known >= _FEWEST_TO_JUDGE)
            found[_OFF_CENTRE] = is_off.any(axis=1)
        for nodes in (
            []
            if self._design.cluster is not None
            else [x for f in analysis.fits for x in f.clusters]
        ):
            labels = packed(
                self._sample.whole(analysis.scope.groups(nodes).compute(self._sample)), self._rows
            )
            groups, name = groups_by_appearance(labels, sizes), term_name(tuple(nodes))
            is_constant = np.all(
                [groups.is_constant(x) for x in self._design.columns.swapaxes(0, 1)], 0
            )
            moved = self._scheme.variables[0]
            text = f"{moved} is constant within {name}, but rows are permuted; add cluster: {name}"
            found[text] = is_constant & (groups.counts < sizes)
        return found

    @cached_property
    def _is_closed(self) -> bool:
        """Whether the last fit has the same rows in every permutation."""
        return not any(
            map(self._is_open, self._analysis.result.row_options.of("subset", "weights"))
        )

    def _is_open(self, condition: Node) -> bool:
        """Whether rows may come to meet it, or cease to, as values move among those that do."""
        usage = self._analysis.scope.usage([condition])
        names, moved = {*usage.names}, {*self._moved}
        return bool(names & moved) and (not names <= moved or not usage.is_by_row)

    def _movable(self, sample: Sample) -> Booleans:
        analysis, result = self._analysis, self._analysis.result
        rows = np.zeros((sample.count, sample.length), dtype=bool)
        readings = [x for x in analysis.usage.readings if {*x.names} & {*self._moved}]
        for reading in readings:
            if isinstance(result, MethodOnFormula) and reading.reader == "fit" and self._is_closed:
                rows |= result.rows_used(sample)
            else:
                closed = [each for each in reading.conditions if not self._is_open(each)]
                rows |= analysis.rows_meeting(sample, closed)
        return rows if readings else analysis.rows_meeting(sample, result.row_options.of("subset"))

    def _own_rows(self, sample: Sample) -> Sample:
        """Only the last fit's rows; of a table of counts, one for each subject."""
        own, result = self._sample, self._analysis.result
        if not self._is_table:
            own = own.only(self._rows)
            has_gaps = any(np.isnan(values).any() for values in own.variables.values())
            return own.copies(own.variables, own.sizes, own.seeds, incomplete=has_gaps)
        weights = np.where(self._rows, result.row_options.build(sample)["weights"][0], 0)
        are_counts = ~(weights % 1 > 0).any(axis=1, keepdims=True)
        too_many = weights.sum(axis=1, keepdims=True) > MOST_SUBJECTS
        reason = f"a table of more than {MOST_SUBJECTS:,} subjects cannot be permuted"
        self.failures[reason] = (are_counts & too_many)[:, 0]
        counts = np.where(are_counts & ~too_many, weights, self._rows).astype(np.int64)
        own.variables[_WEIGHTS] = np.where(are_counts, 1.0, weights)
        sizes = counts.sum(axis=1)
        rows = np.zeros((sample.count, sizes.max()), dtype=np.int64)
        rows[np.arange(sizes.max()) < sizes[:, None]] = np.repeat(
            np.nonzero(counts)[1], counts[counts > 0]
        )
        parents = np.arange(sample.count)[:, None]
        variables = {name: own.whole(x)[..., parents, rows] for name, x in own.variables.items()}
        return own.copies(variables, sizes, own.seeds)

    def _fits(self, parents: Integers, numbers: Integers) -> tuple[Estimates, int]:
        """The results for these replicates in the permutations with these numbers, and how many."""
        analysis, fit, count = self._analysis, self._analysis.result, len(parents)
        if not isinstance(fit, MethodOnFormula):
            return analysis(self._copies(self._sample, parents, numbers)), count
        if (fixed := self._fixed_design) is None:
            copies = self._copies(self._sample, parents, numbers)
            fit.use_design(copies, self._under_the_hypothesis(fit.design(copies), copies))
            return analysis(copies), count
        names, places, needed = self._changing_columns
        copies = self._copies(needed, parents, numbers)
        columns = fixed.columns[parents, :, : copies.length]
        for at, column in zip(places, fit.layout.columns(copies, names), strict=True):
            columns[:, at] = column
        rest: dict[str, Any] = {
            k: x[parents, :, : copies.length] for k, x in fixed.row_data.items()
        }
        design = Design(fit.model, columns, copies.seeds, copies.level, None, copies.sizes, **rest)
        fitted = fit.fit_to(self._under_the_hypothesis(design, copies))
        return checked_for(fit.taken, fitted, count), count

    def _copies(self, sample: Sample, parents: Integers, numbers: Integers) -> Sample:
        from simstudy.inference.permutations import shuffled

        variables = self._analysis.scope.variables
        columns, seeds = shuffled(self._design, parents, numbers)
        moved = dict(zip(self._scheme.variables, columns.swapaxes(0, 1), strict=True))
        altered, sizes = sample.altered | {*self._moved}, self._design.counts[parents]
        if self._is_packed and moved.keys() == sample.variables.keys():
            return sample.copies(moved, sizes, seeds, altered=altered)
        copies, rows = sample.take(parents), self._rows[parents]
        spread = variables.spread(copies.variables, self._moved)
        for name, values in moved.items():
            if self._is_packed or rows.all():
                spread[name][:, : values.shape[1]] = values
            else:
                spread[name][rows] = values[np.arange(values.shape[1]) < sizes[:, None]]
        copies.seeds, copies.altered = seeds, altered
        return copies

    def _under_the_hypothesis(self, design: Design, copies: Sample) -> Design:
        """The design with a table's rows weighted 1, or with the outcome the effects give."""
        if self._is_table:
            return replace(design, weights=copies.column(copies[_WEIGHTS])[:, None])
        if self._effects:
            columns = design.columns.copy()
            columns[:, -1] += copies.column(self._total_effect(design) - copies[_EFFECTS])
            return replace(design, data=columns)
        return design

    @cached_property
    def _fixed_design(self) -> Design | None:
        """A short cut: the last fit's design, if a shuffle changes only some of its columns."""
        fit, scope = self._analysis.lone_fit, self._analysis.scope
        if fit is None or not self._is_packed or self._sample.incomplete:
            return None
        options = fit.row_options.of(*fit.row_options.nodes.keys() - {"subset"})
        rest = scope.usage([*options, *fit.formula.offsets], fit.formula.groups)
        reads_others = fit.model.entry or any(x.columns != (INTERCEPT,) for x in fit.model.random)
        if reads_others or fit.usage.leaves_gaps or {*rest.names} & {*self._moved}:
            return None
        return replace(fit.design(self._sample), gaps=None, subset=None)

    @cached_property
    def _changing_columns(self) -> tuple[list[str], list[int], Sample]:
        """The columns that a shuffle changes, their places, and a sample of their variables."""
        fit, moved = self._analysis.result, {*self._moved}
        places = [at for at, x in enumerate(fit.model.columns) if moved & {*fit.variables_of(x)}]
        names = [fit.model.columns[at] for at in places]
        needed = {
            *moved,
            _EFFECTS,
            _WEIGHTS,
            *(x for name in names for x in fit.variables_of(name)),
        }
        variables = {name: x for name, x in self._sample.variables.items() if name in needed}
        return names, places, self._sample.with_variables(variables)

    def _total_effect(self, design: Design) -> Floats:
        """What the tested terms add to the outcome under the hypothesis."""
        places = [design.model.columns.index(term) for term in self._effects]
        return (design.columns[:, places] * np.array([*self._effects.values()])[:, None]).sum(1)
