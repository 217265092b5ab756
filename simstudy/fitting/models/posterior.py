"""A model with a ``log_prior``: its posterior's summaries, and the means of expressions."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.complete_cases import on_rows_used
from simstudy.fitting.bound_fit import Masks, with_notes, within
from simstudy.fitting.models.batch import STARTS, ModelBatch, data_values
from simstudy.fitting.models.fit import ModelFit
from simstudy.fitting.models.graph import LEAVES, ZERO, Graph, Vertex
from simstudy.fitting.models.maximum import Maximiser
from simstudy.fitting.models.translation import MOST_INPUTS, Translation
from simstudy.fitting.refitting import FittedModel
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates, any_of
from simstudy.language.syntax import Call, Node, Operation, canonical
from simstudy.language.values import REPLICATES, Value
from simstudy.numerics import sampling
from simstudy.numerics.arrays import Floats
from simstudy.numerics.ascent import CONVERGED, UNSTARTED
from simstudy.numerics.models import Maxima
from simstudy.numerics.random import new_state, stream_key
from simstudy.numerics.sampling import LogDensity, Proposal, WeightedDraws
from simstudy.scenario.model import Estimator

_IMPROPER = "the posterior is improper: it does not fall off in {}; give a proper prior"
_HEAVY = "the posterior's tail in {} is too heavy for an SD, and perhaps a mean; use the interval"
_UNSTARTED = "no start gave the likelihood and the prior a finite value; give a start that does"
_UNMIXED = (
    "the sampler is not accurate: its chains did not mix (see ess and r_hat); the posterior may "
    "be improper, or have several modes or a funnel, which writing effects as tau*z can remove"
)
_FEW = "the sampler has fewer effective draws than the option draws asks for; see ess"
_MOST_USABLE_R_HAT = 1.2


class _Mode(Maximiser):
    """``value`` has a share of the prior in each row, and is a density of the unbounded θ."""

    def __init__(self, model: Translation, has_weights: bool) -> None:
        with within(model.spec.kind):
            super().__init__(model, has_weights)
        graph = model.graph
        with within("log_prior"):
            prior = _prior(model)
        reached = graph.reach([self.value, prior])
        for name in model.spec.unknowns:
            own = [x for at, x in model.singles.items() if model.terms[at].split("[")[0] == name]
            if reached.isdisjoint([*own, model.predictors.get(name)]):
                raise InputError(f"the unknown {name} is used in neither likelihood nor prior")
        for name in model.numbers:
            unknown, u = model.spec.unknowns[name], model.singles[model.terms.index(name)]
            bounds = (unknown.above is not None) + (unknown.below is not None)
            jacobian = ("0", "u", "log(expit(u)) + log(expit(-u))")[bounds]
            prior = graph.formula(f"prior + ({jacobian})", prior=prior, u=u)
        self._share = graph.leaf("data", "share", has_rows=False)
        model.data[self._share] = Value((1, 1), lambda _: np.zeros((1, 1)))
        self.value = graph.formula("a + b*c", a=self.value, b=prior, c=self._share)
        self.density, _ = model.program([self.value]), self.program

    def search(self, batch: ModelBatch) -> Maxima:
        at = self.model.data_in_order().index(self._share) - batch.data.columns.shape[1]
        batch.data.numbers[:, at] = 1 / batch.data.sizes
        return super().search(batch)


def _prior(model: Translation) -> Vertex:
    assert model.spec.prior is not None
    for part in _summands(model.spec.prior):
        if isinstance(part, Call) and part.function.endswith("_pdf") and "log" not in part.named:
            raise InputError(f"it is a logarithm, so give {part.function} log=true")
    prior = model.translate(model.spec.prior)
    if isinstance(prior, list):
        raise InputError(f"it gives {len(prior)} numbers; add them up with sum(...)")
    if model.graph.has_rows[prior]:
        raise InputError("it must be one number, and not one a row; name coefficients as eta[A]")
    if len(model.inputs) > MOST_INPUTS:
        raise InputError(f"the limit is {MOST_INPUTS} unknowns, with each coefficient in the prior")
    return prior


def _summands(node: Node) -> Iterator[Node]:
    match node:
        case Operation("+", parts) | Call("sum", parts):
            for part in parts:
                yield from _summands(part)
        case _:
            yield node


class _Question:
    """An expression in the unknowns, which has one value for each draw."""

    def __init__(self, model: Translation) -> None:
        if len(model.objective) > 1 or _is_by_row(model.graph, model.objective[0]):
            raise InputError(
                f"posterior takes one number, such as eta[A] > 0 or mean(expit(eta)), and "
                f"{canonical(model.spec.objective)} gives several"
            )
        self.model, self.program = model, model.program(model.objective)


def _is_by_row(graph: Graph, vertex: Vertex) -> bool:
    kind, operands = graph.kinds[vertex], graph.operands[vertex]
    if not graph.has_rows[vertex] or (kind == "group_sum" and operands[0] == ZERO):
        return False
    return kind in (*LEAVES, "lag") or any(_is_by_row(graph, each) for each in operands)


class PosteriorFit(ModelFit):
    """No draws are kept, so all that is asked of them is worked out in one pass."""

    def __init__(self, entry: Estimator, scope: Scope) -> None:
        super().__init__(entry, scope)
        self._asked: dict[Hashable, _Question] = {}
        self._wanted = self.options.get("draws", self.method.defaults["draws"])

    def _bound(self) -> tuple[Translation, Any]:
        model = Translation(self.spec, self.scope)
        self._mode = _Mode(model, "weights" in self.row_options.nodes)
        return model, self._mode

    def problems(self) -> list[str]:
        return super(ModelFit, self).problems()  # It has no sandwich.

    def answer(self, call: Call, scope: Scope) -> Value | None:
        if call.function != "posterior":
            return super().answer(call, scope)
        spec = replace(self.spec, kind="posterior", objective=call.operands[1])
        question = _Question(Translation(spec, scope.skipping_gaps()))
        steps = question.model.usage.steps
        name = repr((canonical(spec.objective), scope.step_keys(steps)))
        # What rests on later steps, which may rest on this fit, needs a pass of its own.
        asked = self._asked if self.scope.steps.keys() >= {*steps} else {}
        asked[name] = question
        return Value((REPLICATES, 1), lambda rows: self._results(rows, asked)[1][name][:, None])

    def fit(self, sample: Sample) -> FittedModel:
        return self._results(sample, self._asked)[0]

    def _results(self, sample: Sample, asked: Mapping[Any, _Question]) -> tuple[FittedModel, Any]:
        return sample.once((self.key, *asked), partial(self._sampled, asked))

    @np.errstate(all="ignore")
    def _sampled(self, asked: Mapping[str, _Question], sample: Sample) -> tuple[FittedModel, Any]:
        whole, terms = self._design(sample), self.translation.terms

        def fit(design: Design) -> Estimates:
            batch, *others = (
                ModelBatch(x, sample, data_values(x, sample), design, design.data is whole.data)
                for x in (self.translation, *(each.model for each in asked.values()))
            )
            return self._summaries(batch, dict(zip(asked, others, strict=True)), asked)

        found = with_notes(on_rows_used(whole, fit, terms), self._unlisted(sample), {})
        rest = dict(found.diagnostics)
        means = {name: rest.pop(name, np.full(sample.count, np.nan)) for name in asked}
        return FittedModel(replace(found, diagnostics=rest), terms), means

    def _summaries(
        self, batch: ModelBatch, others: Mapping[str, ModelBatch], asked: Mapping[str, _Question]
    ) -> Estimates:
        """The answers are among the diagnostics."""
        modes, design, terms = self._mode.search(batch), batch.design, batch.model.terms
        count, start = design.replicates, batch.start(*STARTS[0])
        failures: Masks = {**batch.failures, _UNSTARTED: modes.status == UNSTARTED}
        warnings: Masks = {}
        results = np.full((5, count, len(terms)), np.nan)
        numbers = {name: np.full(count, np.nan) for name in ("ess", "pareto_k", "r_hat", *asked)}
        for r in np.flatnonzero(~any_of(failures, count)).tolist():
            draws, failure, warning = self._draws(batch, modes, start[r], r)
            for notes, text in ((failures, failure), (warnings, warning)):
                if text:
                    notes.setdefault(text, np.zeros(count, bool))[r] = True
            if failure:
                continue
            points, weights = draws.points[draws.weights > 0], draws.weights[draws.weights > 0]
            values = batch.on_scale(points @ batch.data.to_terms[r].T, r)[0]
            results[:, r] = _summary(np.ascontiguousarray(values.T), weights, design.level)
            for name in ("ess", "pareto_k", "r_hat"):
                numbers[name][r] = getattr(draws, name)
            for name, other in others.items():
                x = sampling.summed(asked[name].program, other.data, r)(points)
                x /= other.data.sizes[r]
                numbers[name][r] = np.clip(weights @ x, x.min(), x.max())
        estimate, se, lower, upper, p_value = results
        df = np.full_like(se, np.inf)
        return Estimates(
            terms, estimate, se, lower, upper, p_value, numbers, failures, warnings, df=df
        )

    def _draws(
        self, batch: ModelBatch, modes: Maxima, start: Floats, r: int
    ) -> tuple[WeightedDraws, str, str]:
        """With the reason to fail and the warning, each of which may be empty."""
        density, to_terms = sampling.summed(self._mode.density, batch.data, r), batch.data.to_terms
        is_bounded = np.isfinite(batch.low[r]) | np.isfinite(batch.high[r])
        first = _first_proposal(density, modes, start, is_bounded, r)
        state = new_state(batch.design.seeds[r] ^ stream_key("posterior")[0])
        draws, proposal = sampling.importance_draws(density, first, self._wanted, state)
        spreads = np.linalg.norm(to_terms[r] @ first.root, axis=1)
        axes = np.concatenate([np.linalg.inv(to_terms[r]) * spreads, first.root], axis=1).T
        if modes.status[r] != CONVERGED:  # The search was on its way to where it is flat.
            axes = np.concatenate([axes, modes.step[r, None]])
        axes = np.concatenate([axes, -axes])[np.tile(axes.any(axis=1), 2)]
        powers = sampling.tail_powers(density, draws.points[draws.weights.argmax()], axes)
        moves = np.abs(to_terms[r] @ axes[powers.argmin()]) / spreads
        names = ", ".join(np.array(batch.model.terms)[moves > 0.1 * moves.max()][:4])
        if powers.min() < 1.01 and draws.ess:
            return draws, _IMPROPER.format(names), ""
        if not draws.suffice(self._wanted):
            draws = sampling.chain_draws(density, draws, proposal, self._wanted, state)
            if not draws.r_hat <= _MOST_USABLE_R_HAT:
                return draws, _UNMIXED, ""
        if powers.min() < 3.01:
            return draws, "", _HEAVY.format(names)
        poor = _UNMIXED if draws.r_hat > sampling.MOST_R_HAT else _FEW
        return draws, "", "" if draws.suffice(self._wanted) else poor


def _first_proposal(
    density: LogDensity, modes: Maxima, start: Floats, is_bounded: Any, r: int
) -> Proposal:
    """From the curvature at the mode; or where that is a kink, an edge or a ridge, by trial."""
    centre, information = modes.theta[r], modes.kept[r, 0]
    if modes.status[r] != CONVERGED:
        # It may have ended over an edge.
        back = centre - np.outer([*2.0 ** np.arange(-30, 1), 0], modes.step[r])
        centre = back[np.isfinite(density(back)).argmax()]
        is_in_funnel = (np.abs(centre[is_bounded]) > 12).any()
        if is_in_funnel and np.isfinite(density(start[None])[0]):
            centre, information = start, np.eye(len(start))
    scales = np.sqrt(np.abs(np.diag(information)))
    scales = 1 / np.where(scales > (0 if modes.status[r] == CONVERGED else 1e-4), scales, 1.0)
    values, vectors = np.linalg.eigh(information * scales * scales[:, None])
    axes = vectors * scales[:, None]
    if modes.status[r] == CONVERGED and values[0] > 0:
        return Proposal(centre, axes / np.sqrt(values))
    return Proposal(centre, axes * sampling.widths(density, centre, axes.T))


def _summary(values: Floats, weights: Floats, level: float) -> tuple[Floats, ...]:
    """Mean, SD, limits, and the p-value that is below 1 − level when the limits exclude zero."""
    mean, tails = values @ weights, [(1 - level) / 2, (1 + level) / 2]
    found = np.empty((3, len(values)))
    for at, order in enumerate(values.argsort(axis=1)):
        x, below = values[at, order], np.cumsum(weights[order]) - weights[order] / 2
        found[:2, at], found[2, at] = np.interp(tails, below, x), np.interp(0, x, below, 0, 1)
    sd = np.sqrt((values - mean[:, None]) ** 2 @ weights)
    return mean, sd, found[0], found[1], 2 * np.minimum(found[2], 1 - found[2])
