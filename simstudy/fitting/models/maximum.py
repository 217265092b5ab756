"""The maximum of a likelihood or minimum of a loss, and what to say where there is none."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.columns import Failures, standard_errors
from simstudy.fitting.models.batch import STARTS, ModelBatch
from simstudy.fitting.models.graph import ZERO, Vertex
from simstudy.fitting.models.translation import Translation
from simstudy.fitting.refitting import PARTLY_FINITE
from simstudy.inference.estimates import Estimates, MissingInference, Scores, Variance, any_of, wald
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.ascent import (
    CONVERGED,
    FLAT,
    LEVEL,
    RECEDING,
    STALLED,
    UNFINISHED,
    UNSTARTED,
)
from simstudy.numerics.linear_algebra import inverse_or_nan, sandwich
from simstudy.numerics.models import Maxima, evaluate, maximise
from simstudy.numerics.newton import weighted_sums
from simstudy.numerics.programs import Program

_NAMES = {"log_likelihood": "the likelihood", "loss": "the loss", "equations": "the equations"}
_UNENDED = (UNFINISHED, STALLED)
_SMOOTH = "the search needs derivatives, so write a smooth one, or use a function in R or Python"


class Maximiser:
    """A maximiser of a sum over rows, to which each row adds ``value``."""

    def __init__(self, model: Translation, has_weights: bool) -> None:
        self.model, graph, kind = model, model.graph, model.spec.kind
        if len(model.objective) > 1 or not graph.has_rows[model.objective[0]]:
            several = "; to add up a block's columns, use sum(...)" * (len(model.objective) > 1)
            raise InputError(f"it must give one value for each row{several}")
        if graph.kinds[model.objective[0]] == "group_sum":
            raise InputError("it must give one value for each row; simstudy takes their sum")
        self.value = graph.formula("-x" if kind == "loss" else "x", x=model.objective[0])
        if has_weights or model.across_rows:
            self.value = graph.call("product", model.rows_leaf("weights"), self.value)

    @cached_property
    def program(self) -> Program:
        return self.model.program([self.value, *self.model.derivatives(self.value)])

    @cached_property
    def _scores(self) -> Program:
        model = self.model
        return model.program(model.derivatives(self.value)[: len(model.inputs)])

    def check(self) -> None:
        model, graph = self.model, self.model.graph
        check_unknowns(model)
        for name, vertex in _named_inputs(model).items():
            first = graph.derivative(self.value, vertex)
            if "[" not in name and graph.derivative(first, vertex) == ZERO:
                what = _NAMES[model.spec.kind]
                cause = f"is not smooth in {name}" if _has_kinks(model) else f"is linear in {name}"
                advice = _SMOOTH if _has_kinks(model) else "it has no optimum"
                raise InputError(f"{what} {cause}, and has no curvature; {advice}")
        _ = self.program

    def units(self, batch: ModelBatch) -> Floats:
        design = batch.design
        if self.model.spec.kind == "loss" or design.weights is None:
            return np.full(design.replicates, float(self.model.spec.kind != "loss"))
        ones = np.ones((1, design.n))
        return weighted_sums(ones, np.array(design.weights[:, 0]), design.counts) / design.counts

    def search(self, batch: ModelBatch) -> Maxima:
        units = self.units(batch)
        return from_starts(
            batch,
            lambda at, found: maximise(self.program, batch.data, at, units, batch.longest, found),
        )

    def __call__(self, batch: ModelBatch) -> Estimates:
        return self.estimates(batch, self.search(batch))

    def estimates(self, batch: ModelBatch, found: Maxima) -> Estimates:
        def scores() -> Floats:
            everyone = np.arange(len(found.theta))
            rows = evaluate(self._scores, batch.data, everyone, found.theta)
            return batch.of_rows_used(batch.by_parameter(rows))

        kind = self.model.spec.kind
        return concluding(batch, found, scores, {kind: found.value * (-1 if kind == "loss" else 1)})


def from_starts(batch: ModelBatch, search: Callable[[Integers, Maxima], None]) -> Maxima:
    """Search from the first of `STARTS`, and from the next wherever that has found nothing."""
    tried = [batch.start(*STARTS[0])]
    found = Maxima.at(tried[0])
    at = np.flatnonzero(~any_of(batch.failures, len(found.theta)))
    search(at, found)
    for start in STARTS[1:]:
        at = at[np.isin(found.status[at], (UNSTARTED, UNFINISHED, STALLED, LEVEL))]
        if not len(at):
            break
        again = Maxima.at(theta := batch.start(*start))
        new = at[np.all([(theta[at] != each[at]).any(axis=1) for each in tried], axis=0)]
        tried.append(theta)
        search(new, again)
        best = found.value[new]
        better = new[
            (again.value[new] > best - 1e-9 * np.abs(best)) & (again.status[new] != UNSTARTED)
        ]
        for own, others in zip(found, again, strict=True):
            own[better] = others[better]
    return found


def _named_inputs(model: Translation) -> dict[str, Vertex]:
    return model.predictors | {model.terms[at]: vertex for at, vertex in model.singles.items()}


def _has_kinks(model: Translation) -> bool:
    graph = model.graph
    # A choice that only marks an argument as out of range is no kink.
    missing = graph.constant(np.nan)
    users = (x for x in graph.reach(model.objective) if missing not in graph.operands[x])
    used = {*model.objective, *(operand for x in users for operand in graph.operands[x])}
    tests = (x for x in used if graph.kinds[x] in ("less", "floor"))
    return not graph.reach(tests).isdisjoint(model.inputs)


def check_unknowns(model: Translation) -> None:
    """Raise an `InputError` for an unknown that the objective does not change with."""
    graph, what = model.graph, _NAMES[model.spec.kind]
    reached, inputs = graph.reach(model.objective), _named_inputs(model)
    for name in model.spec.unknowns:
        own = [vertex for term, vertex in inputs.items() if term.partition("[")[0] == name]
        if reached.isdisjoint(own):
            raise InputError(f"the unknown {name} is not used in {what}")
        if all(graph.derivative(x, by) == ZERO for x in model.objective for by in own):
            raise InputError(f"{name} changes {what} only in jumps, which is not smooth; {_SMOOTH}")


@np.errstate(all="ignore")
def concluding(
    batch: ModelBatch,
    found: Maxima,
    scores: Callable[[], Floats],
    diagnostics: dict[str, Floats],
) -> Estimates:
    """The results on the scale written. ``scores`` gives (replicate, parameter, row)."""
    model, to_terms, status = batch.model, batch.data.to_terms, found.status
    unbounded = (to_terms * found.theta[:, None]).sum(axis=2)
    estimate, slopes = batch.on_scale(unbounded)
    inverse, lost = _inverse_information(found, to_terms)
    failures = dict(batch.failures)
    warnings: dict[str, Booleans] = {}
    low, high = batch.low, batch.high
    if np.isfinite(low).any() or np.isfinite(high).any() or lost.any():
        step, is_between = (to_terms * found.step[:, None]).sum(axis=2), np.isfinite(low + high)
        is_leaving = lost & (status == RECEDING)[:, None] | lost & (np.abs(unbounded) > 15)
        falls = np.where(is_between, unbounded < -7, step < -0.1) & np.isfinite(np.fmin(-low, high))
        is_bound = is_leaving & (falls | (is_between & (unbounded > 7)))
        bound = np.where(np.isinf(low) | (is_between & (unbounded > 0)), high, low)
        estimate = np.where(is_bound, bound, np.where(lost, np.nan, estimate))
        for at in np.flatnonzero(is_bound.any(axis=0)):
            message = f"{model.terms[at]} is at its bound, where it has no standard error"
            warnings[MissingInference(message)] = is_bound[:, at]
        if any(each.above or each.below for each in model.spec.unknowns.values()):
            diagnostics = {**diagnostics, "boundary": is_bound.any(axis=1).astype(float)}
        grows = (lost & ~is_bound & (np.abs(step) > 0.1) & (np.abs(unbounded) > 7)).any(axis=1)
        is_infinite = (status == RECEDING) & (grows | ~is_bound.any(axis=1))
        what = _NAMES[model.spec.kind]
        for names, mask in _by_names(model.terms, lost & ~is_bound).items():
            flat = f"{names} cannot be identified: {what} stay{'s' * (what[-2:] != 'ns')} flat"
            infinite = f"separation or no optimum: {names} would grow without limit"
            is_partial = ~lost.all(axis=1) & ((status == RECEDING) | is_bound.any(axis=1))
            for reason, own in ((flat, mask & ~is_infinite), (infinite, mask & is_infinite)):
                failures[reason] = own & ~is_partial
                warnings[f"{reason}; {PARTLY_FINITE}"] = own & is_partial
    is_near = np.isfinite(low + high) & (np.abs(unbounded) > 7) & np.isin(status, _UNENDED)[:, None]
    for names, mask in _by_names(model.terms, is_near).items():
        failures[f"the model did not converge as {names} approached a bound"] = mask
    failures |= _unconverged(model, status, lost)
    outer = np.where(lost, np.nan, slopes)[:, :, None] * to_terms
    covariance = sandwich(outer, inverse)
    return wald(
        model.terms,
        estimate,
        standard_errors(covariance),
        batch.design.level,
        variance=Variance(lambda: covariance, lambda: Scores(outer @ inverse, scores())),
        failures={reason: mask for reason, mask in failures.items() if mask.any()},
        warnings={reason: mask for reason, mask in warnings.items() if mask.any()},
        diagnostics=diagnostics,
    )


def _inverse_information(found: Maxima, to_terms: Floats) -> tuple[Floats, Booleans]:
    """The inverse information, and a (replicate, term) mask of unbounded or growing variances."""
    scales = np.sqrt(np.abs(np.diagonal(found.kept, axis1=2, axis2=3)))
    scales = 1 / np.where(scales > 1e-150, scales, 1.0)
    outer = scales[..., None] * scales[..., None, :]
    scaled, inverse = found.kept * outer, np.full(to_terms.shape, np.nan)
    at = found.status == CONVERGED
    inverse[at] = inverse_or_nan(scaled[at, 0]) * outer[at, 0]
    lost = np.zeros(found.theta.shape, dtype=bool)
    if (at := np.isin(found.status, (RECEDING, LEVEL))).any():
        values, vectors = np.linalg.eigh(scaled[at])
        vectors, values = vectors * scales[at][..., None], np.maximum(np.abs(values), FLAT)
        parts = (to_terms[at, None] @ vectors) ** 2 / values[:, :, None]
        last, earlier = parts.sum(axis=3).swapaxes(0, 1)
        is_flat = values[:, :1] < 100 * FLAT
        lost[at] = (last > 2 * earlier) | ((parts[:, 0] * is_flat).sum(axis=2) > 0.01 * last)
        inverse[at] = (vectors[:, 0] / values[:, :1]) @ vectors[:, 0].swapaxes(1, 2)
    return inverse, lost


def _by_names(terms: tuple[str, ...], marked: Booleans) -> dict[str, Booleans]:
    """The replicates in which the same terms are marked, by the names of those."""
    found: dict[str, Booleans] = {}
    for pattern in np.unique(marked[marked.any(axis=1)], axis=0) if marked.any() else ():
        names = [term for term, is_marked in zip(terms, pattern, strict=True) if is_marked]
        text = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
        found[text] = found.get(text, False) | (marked == pattern).all(axis=1)
    return found


def _unconverged(model: Translation, status: Integers, lost: Booleans) -> Failures:
    if (status == CONVERGED).all():
        return {}
    what = _NAMES[model.spec.kind]
    hint = "; a recursion cannot pass a missing value" * model.across_rows
    cause = f"{what} may not be smooth at the optimum" if _has_kinks(model) else "try other starts"
    ended = np.isin(status, (RECEDING, LEVEL)) & lost.any(axis=1)
    return {
        f"no start gave {what} a finite value in every row; check the data and starts{hint}": (
            status == UNSTARTED
        ),
        f"the model did not converge; {cause}": ~ended & ~np.isin(status, (CONVERGED, UNSTARTED)),
    }
