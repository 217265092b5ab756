"""An estimator's steps, what expressions take from earlier fits, and its stated results."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.fitting.bound_fit import BoundFit, Masks, step_key, within
from simstudy.fitting.covariances import covariance, terms_meant
from simstudy.fitting.design_matrix import NOTHING_OMITTED, Omitted
from simstudy.fitting.functions.fits import FunctionColumn, FunctionFit, Learner
from simstudy.fitting.refitting import FittedModel
from simstudy.fitting.regression import MethodOnFormula
from simstudy.fitting.repetition.fits import Binder, bind_repeated
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Step, Usage
from simstudy.inference.design import Model
from simstudy.inference.estimates import (
    QUANTITIES,
    TEST,
    Estimates,
    any_of,
    by_term,
    wald_limits,
    wald_p_value,
)
from simstudy.language.calls.registry import function_of
from simstudy.language.compiler import label_text
from simstudy.language.syntax import Call, Name, Node, Text, canonical, rewrite, walk
from simstudy.language.values import REPLICATES, ROWS, Value, constant, split_column_name, stack
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.scenario.model import RESAMPLED, Estimator
from simstudy.user_code.calls import Monitor


def fit_functions(fits: Mapping[str, BoundFit], scope: Scope) -> dict[str, Callable[[Call], Value]]:
    """The functions such as ``fitted`` that take one of ``fits``.

    Their calls are checked already.
    """

    def bound(function: Callable[..., Value]) -> Callable[[Call], Value]:
        return lambda call: function(fits[canonical(call.operands[0])], call)

    def fitted(fit: BoundFit, call: Call) -> Value:
        changes = dict(zip(call.keywords, call.operands[1:], strict=True))
        return _fitted(fit, changes, scope)

    return {
        **{quantity: bound(partial(_quantity, quantity)) for quantity in QUANTITIES},
        "diagnostic": bound(_diagnostic),
        "fitted": bound(fitted),
        "residual": bound(_residual),
        "coefficients": bound(_coefficients),
        "covariance": bound(covariance),
        "posterior": bound(_no_posterior),
    }


def with_fits(scope: Scope, fits: Mapping[str, BoundFit]) -> Scope:
    """The scope in which expressions may take results from these fits too."""
    scope = scope.with_functions({})
    scope.fits = known = {**scope.fits, **fits}

    def asking(function: Callable[[Call], Value]) -> Callable[[Call], Value]:
        def call(node: Call) -> Value:
            fit = known.get(canonical(node.operands[0])) if node.operands else None
            return (fit and fit.answer(node, scope)) or function(node)

        return call

    scope.functions = {name: asking(x) for name, x in fit_functions(known, scope).items()}
    return scope


def _quantity(quantity: str, fit: BoundFit, call: Call) -> Value:
    term = fit.take(_written(call.operands[1]) if len(call.operands) == 2 else None, quantity)

    def compute(rows: Any) -> Floats:
        estimates = fit.fit(rows).estimates
        # Wald's p-values are dear, and none is worked out without degrees of freedom.
        needed = estimates if quantity in ("p_value", "df") else replace(estimates, df=None)
        if (values := by_term(needed, [term]).get((quantity, term))) is not None:
            return values[:, None]
        return _absent(estimates, rows.count, f"the fit {fit.name} has no {quantity} for {term}")

    return Value((REPLICATES, 1), compute)


def _coefficients(fit: BoundFit, call: Call) -> Value:
    calls = (Call("estimate", (call.operands[0], Text(x))) for x in terms_meant(fit, call))
    return stack([_quantity("estimate", fit, each) for each in calls])


def _diagnostic(fit: BoundFit, call: Call) -> Value:
    name = _written(call.operands[1])
    fit.take_diagnostic(name)

    def compute(rows: Any) -> Floats:
        estimates = fit.fit(rows).estimates
        if name in estimates.diagnostics:
            return estimates.diagnostics[name][:, None]
        hint = suggest(name, estimates.diagnostics) if estimates.diagnostics else "; it has none"
        return _absent(
            estimates, rows.count, f"the fit {fit.name} has no diagnostic '{name}'{hint}"
        )

    return Value((REPLICATES, 1), compute)


def _no_posterior(fit: BoundFit, call: Call) -> Value:
    raise InputError(f"the fit {fit.name} has no posterior, which needs unknowns and a log_prior")


def _absent(estimates: Estimates, count: int, complaint: str) -> Floats:
    """Raise the complaint for a result that is absent, unless the fit failed and so cannot tell."""
    if any_of(estimates.failures, count).all():
        return np.full((count, 1), np.nan)
    raise InputError(complaint)


def _written(node: Node) -> str:
    return node.value if isinstance(node, Text) else canonical(node)


def _fitted(fit: BoundFit, changes: Mapping[str, Node], scope: Scope) -> Value:
    """A fit's predictions for every row that has the predictors, used in the fit or not."""
    values = {name: new_value(name, node, fit, scope) for name, node in changes.items()}
    written = tuple(changes.items())
    steps = scope.usage(changes.values()).steps
    identity = fit.key, written, scope.step_keys(steps)
    return fit.prediction(values, identity, fit.scope.steps.keys() >= {*steps})


def _residual(fit: BoundFit, call: Call) -> Value:
    if fit.formula is None:
        raise InputError(f"the residuals of {fit.name} need a formula that names its outcome")
    if fit.layout and fit.layout.model.censored:
        raise InputError("a censored outcome has no residuals")
    outcome, fitted = fit.scope.compile(fit.formula.outcome), _fitted(fit, {}, fit.scope)
    return Value(fitted.shape, lambda rows: outcome.compute(rows) - fitted.compute(rows))


def new_value(name: str, node: Node, fit: BoundFit, scope: Scope) -> Value:
    if name not in (predictors := _predictors(fit)):
        whose = fit.formula.text if fit.formula else fit.name
        raise InputError(
            f"{name} is not among the predictors of {whose}{suggest(name, predictors)}"
        )
    old = fit.scope.look_up(name)
    if not old.labels:
        new = scope.compile(node)
        if new.width not in (None, old.width):
            raise InputError(f"{canonical(node)} has {new.width} columns, which {name} has not")
        if new.is_constant and not old.width:
            return new
        columns = old.shape[:-2]
        return Value(
            (*columns, REPLICATES, ROWS),
            lambda rows: np.broadcast_to(new.compute(rows), (*columns, rows.count, rows.length)),
        )
    if isinstance(node, Name) and getattr(scope.scope.get(node.name), "labels", ()) == old.labels:
        return scope.look_up(node.name)
    label = label_text(node, scope.scope) or canonical(node)
    if label not in old.labels:
        raise InputError(f"{name} has no label '{label}'{suggest(label, old.labels)}")
    return constant(old.labels.index(label), old.labels)


def _predictors(fit: BoundFit) -> list[str]:
    """The names that a prediction reads, directly or through steps that are expressions."""
    formula, scope = fit.formula, fit.scope
    if formula is None:
        return [*scope.variables.names, *(name for name in scope.steps if name in scope.scope)]
    nodes = [f for term in formula.exogenous + formula.endogenous for f in term]
    nodes += formula.offsets
    names: dict[str, None] = {}
    while nodes:
        for name in scope.direct(nodes.pop()):
            if name not in names and name in scope.steps and (node := scope.steps[name].node):
                nodes.append(node)
            names[name] = None
    return [name for name in names if name in scope.variables.names or name in scope.steps]


_DRAWS = "(resampled)"
Place = tuple[str, ...]


class Numbers:
    """Expressions, each known by its place in the estimator's entry."""

    def __init__(self, nodes: Mapping[Place, Node], scope: Scope, lists: bool = True) -> None:
        self._values: dict[Place, Value] = {}
        for place, node in nodes.items():
            with within(*place):
                value = self._values[place] = scope.compile(node)
                if len(value.shape) > 2 + lists:
                    raise InputError(
                        f"this gives {np.prod(value.shape[:-2])} numbers, and one is needed"
                    )
                if value.shape[-1:] not in ((), (1,)):
                    raise InputError(
                        "this gives a value for each row, and one number a data set is needed, "
                        "as mean(...) gives"
                    )
        self.usage = scope.usage(nodes.values())
        self.widths = {place: value.width for place, value in self._values.items()}

    @np.errstate(all="ignore")
    def __call__(self, sample: Sample) -> dict[Place, Floats]:
        """Each is (replicate), or (entry, replicate) for a list."""
        found = {}
        for place, value in self._values.items():
            with within(*place):
                shape = (*value.shape[:-2], sample.count, 1)
                found[place] = np.broadcast_to(value.compute(sample), shape)[..., 0]
        return found


class Stated(BoundFit):
    """One expression in place of a mapping stands for every term, and a list for several terms.

    Its option ``subset`` chooses the rows of all its steps, so the caller applies that.
    ``estimands`` is None on real data. ``late`` are the results that wait for a bootstrap.
    """

    def __init__(self, entry: Estimator, estimands: Sequence[str] | None, scope: Scope) -> None:
        super().__init__(entry, scope)
        results, self.key = entry.results, f"(stated) {id(self)}"
        keys = next((tuple(x) for x in results.values() if isinstance(x, Mapping)), ("",))
        self._places: dict[str, list[Place]] = {}
        nodes: dict[Place, Node] = {}
        for quantity, given in results.items():
            is_mapped = isinstance(given, Mapping)
            self._places[quantity] = [(quantity, key)[: 1 + is_mapped] for key in keys]
            each = [given[key] if isinstance(given, Mapping) else given for key in keys]
            nodes |= dict(zip(self._places[quantity], each, strict=True))
        late = {place[0] for place, node in nodes.items() if RESAMPLED in walk(node)}
        late |= {"lower", "upper"} if late - {"p_value"} else set()
        self.late = {quantity: self._places.pop(quantity) for quantity in sorted(late)}
        early = {place: node for place, node in nodes.items() if place[0] not in late}
        self._numbers, self.states_a_test = Numbers(early, scope), "p_value" in results
        self._lengths = [self._length(at) for at in range(len(keys))]
        self.model = Model((), self._terms(keys, estimands))
        self.usage = self._numbers.usage | self.row_options.usage
        self._late = [self._bind_late(at, nodes, scope) for at in range(len(keys)) if late]

    def _length(self, at: int) -> int | None:
        """That of the lists that are stated under one key."""
        widths = [self._numbers.widths[places[at]] for places in self._places.values()]
        if len(lengths := sorted({*filter(None, widths)})) > 1:
            raise InputError(f"its results are lists of {lengths[0]} and {lengths[1]} numbers")
        return next(iter(lengths), None)

    def _terms(self, keys: Sequence[str], estimands: Sequence[str] | None) -> tuple[str, ...]:
        quantity, length = next(iter(self._places)), self._lengths[0]
        is_test = self._places.keys() == {"p_value"} and not length
        if keys[0] or (estimands is None and not is_test):
            return tuple(
                f"{key or self.name}{at + 1 if count else ''}"
                for key, count in zip(keys, self._lengths, strict=True)
                for at in range(count or 1)
            )
        estimands = estimands or ()
        if is_test or not (estimands or length):
            return (TEST,)
        # A list of estimands is as long as the longest cell's.
        stem = split_column_name(estimands[0])[0] if estimands else ""
        is_list = [*estimands] == [f"{stem}{at + 1}" for at in range(len(estimands))]
        if (length or 1) == len(estimands) or (length and is_list and length < len(estimands)):
            return tuple(estimands[:length])
        with within(quantity):
            if length:
                needed = "one for each estimand" if estimands[1:] else "one"
                raise InputError(f"this gives {length} numbers, and {needed} is needed")
            example = f"{quantity}: {{{estimands[0]}: ...}}"
            raise InputError(f"there are several estimands, so name the term, as in {example}")

    def _bind_late(self, at: int, nodes: Mapping[Place, Node], scope: Scope) -> Numbers:
        if any(self._lengths) or self.plan.test or self.options.get("impute"):
            raise InputError("resampled(estimate) cannot go with a list, 'test' or 'impute'")
        if not self.plan.bootstrap:
            raise InputError("resampled(estimate) needs the number of resamples, as bootstrap: 999")
        shape = self.plan.bootstrap, REPLICATES, 1
        draws = Value(shape, lambda sample: sample[_DRAWS][at, :, :, None].swapaxes(0, 1))
        named: dict[Node, Node] = {RESAMPLED: Name(_DRAWS)}
        own = {places[at]: rewrite(nodes[places[at]], named.get) for places in self.late.values()}
        numbers = Numbers(own, scope.with_step(_DRAWS, Step(_DRAWS, Usage()), draws), False)
        self.usage |= numbers.usage
        return numbers

    def with_late(self, found: Estimates, kept: Mapping[int, Floats], sample: Sample) -> Estimates:
        """With the results that use the resamples, where a good one stands in for a failed one."""
        none = np.full((len(self._late), self.plan.bootstrap), np.nan)
        resampled = np.stack([kept.get(seed, none) for seed in sample.seeds.tolist()])
        order = np.argsort(is_lost := np.isnan(resampled), axis=2, kind="stable")
        good = np.maximum((~is_lost).sum(axis=2, keepdims=True), 1)
        picks = np.take_along_axis(order, np.arange(order.shape[2]) % good, axis=2)
        draws = np.take_along_axis(resampled, picks, axis=2).swapaxes(0, 1)
        own = replace(sample, variables={**sample.variables, _DRAWS: draws})
        numbers = [each(own) for each in self._late]
        late: dict[str, Any] = {
            quantity: np.stack([x[place] for x, place in zip(numbers, places, strict=True)], 1)
            for quantity, places in self.late.items()
        }
        failures = {**found.failures, **_faults(late, late, sample)}
        return replace(found, failures=failures, **late)

    def problems(self) -> list[str]:
        found = super().problems()
        if self.plan.permutations and {"se", "p_value"} <= self._places.keys():
            found.append(
                "permutations would test for no effect, in place of the stated p_value; "
                "leave out p_value, or state nothing else"
            )
        return found

    @np.errstate(all="ignore")
    def _fit(self, sample: Sample) -> FittedModel:
        numbers = self._numbers(sample)
        shapes = [(length or 1, sample.count) for length in self._lengths]
        found: dict[str, Any] = {
            quantity: np.concatenate(
                [np.broadcast_to(numbers[x], y).T for x, y in zip(places, shapes, strict=True)], 1
            )
            for quantity, places in self._places.items()
        }
        if "se" in found:
            estimate, se = found["estimate"], found["se"]
            df = found.setdefault("df", np.full_like(se, np.inf))
            if "lower" not in found:
                found["lower"], found["upper"] = wald_limits(estimate, se, sample.level, df)
            if "p_value" not in found:
                found["p_value"] = wald_p_value(estimate, se, df)
        failures = _faults(found, self._places, sample)
        terms, estimate = self.model.regressors, found.pop("estimate", None)
        return self._with_test(Estimates(terms, estimate, failures=failures, **found), sample)


def _faults(found: Mapping[str, Floats], stated: Collection[str], sample: Sample) -> Masks:
    faults: dict[str, Any] = {}
    if "se" in found:
        faults |= {"se is negative": found["se"] < 0, "df is not positive": found["df"] <= 0}
    if "p_value" in stated:
        faults["p_value is not between 0 and 1"] = np.abs(found["p_value"] - 0.5) > 0.5 + 1e-12
    hint = "; a statistic leaves out missing values only with among=" * sample.incomplete
    faults |= {f"{x} is not a number{hint}": np.isnan(found[x]) for x in stated}
    return {text: mask.any(axis=1) for text, mask in faults.items()}


_WITHOUT_VALUE = {
    "root": "the equation has no root between its limits, or has a missing value",
    "integral": "the integral is not finite, or does not settle",
}
Last = TypeVar("Last", BoundFit, Numbers)


def bind_fit(
    entry: Estimator, scope: Scope, monitor: Monitor, omitted: Omitted = NOTHING_OMITTED
) -> BoundFit:
    inner = partial(bind_fit, monitor=monitor), partial(bound_after, monitor=monitor), with_fits
    if repeated := bind_repeated(entry, scope, Binder(*inner)):
        return repeated
    if entry.model:
        from simstudy.fitting.models.fit import ModelFit  # These need Numba.
        from simstudy.fitting.models.latent import LatentFit
        from simstudy.fitting.models.posterior import PosteriorFit

        kinds = {"posterior": PosteriorFit, "latent": LatentFit}
        return kinds.get(entry.model.method, ModelFit)(entry, scope)
    if entry.call is None:
        return MethodOnFormula(entry, scope, omitted)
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
    used: tuple[str, ...] = last.usage.steps
    if steps.keys() <= {*used}:
        return bound, last
    bound = Steps({name: step for name, step in steps.items() if name in used}, scope, monitor)
    return bound, bind(bound.scope)


class Steps:
    """An estimator's bound steps. ``scope`` knows them, and any that come before ``names``."""

    def __init__(
        self, steps: Mapping[str, Node | Estimator], scope: Scope, monitor: Monitor
    ) -> None:
        self.scope, self._monitor, self.names = scope, monitor, list(steps)
        self.fits: dict[str, BoundFit] = {}
        for name, step in steps.items():
            with within("steps", name):
                known, value = self._bind(name, step)
            self.scope = with_fits(self.scope.with_step(name, known, value), self.fits)

    @np.errstate(all="ignore")
    def run(self, sample: Sample, names: Collection[str] | None = None) -> tuple[Masks, Masks]:
        """Work out these steps, or all. Gives the failures and warnings of the fits among them."""
        failures: Masks = {}
        warnings: Masks = {}
        for name in (name for name in self.names if names is None or name in names):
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
            value, cause = self.scope.look_up(name), _WITHOUT_VALUE.get(function_of(step.node).name)
            if not value.is_constant and (cause or value.has_rows or not sample.incomplete):
                values = value.compute(sample)
                total = values.sum(axis=tuple(range(values.ndim - 2)))
                faults = ~np.isfinite(sample.column(total))
                for variable in step.usage.names:
                    absent = np.isnan(sample[variable])
                    faults = faults & ~(absent.any(axis=0) if absent.ndim > 2 else absent)
                cause = cause or "its value is not finite"
                failures[f"step {name}: {cause}"] = failed & faults.any(axis=1)
        return failures

    def _bind(self, name: str, step: Node | Estimator) -> tuple[Step, Value | None]:
        scope = self.scope
        if isinstance(step, Estimator):
            self.fits[name] = fit = bind_fit(step, scope, self._monitor)
            if problems := fit.problems():
                raise InputError("; ".join(problems))
            known = Step(step_key(fit.key), fit.usage.as_step())
            return known, fit.value
        written = canonical(step), scope.step_keys(scope.direct(step))
        if scope.needs_draws(step):
            from simstudy.fitting.draws import drawn  # It needs Numba.

            key, value = step_key(repr((name, written))), drawn(name, step, scope)
            # Like a function's column, it is not worked out again for a prediction.
            known = Step(key, scope.usage([step]) | Usage(across_rows=True))
        else:
            key, value = step_key(repr(written)), scope.labelled(step)
            known = Step(key, scope.usage([step]), step)
        if not (value.is_constant or isinstance(step, Name)):
            once = partial(Sample.once, key=key, compute=value.compute)
            value = replace(value, compute=once, fresh=False, multiple=None)
        return known, value
