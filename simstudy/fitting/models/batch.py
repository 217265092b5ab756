"""A batch of data sets as a model's kernels take it: the rows used, the bases and the starts."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, logit

from simstudy.estimators.columns import Failures, checked_basis, to_terms, too_few_rows
from simstudy.fitting.models.assembly import recursions
from simstudy.fitting.models.graph import LEAVES, Vertex
from simstudy.fitting.models.translation import Translation
from simstudy.fitting.sample import Sample
from simstudy.inference.design import Design
from simstudy.language.syntax import Node
from simstudy.numerics.arrays import Booleans, Floats, for_kernels
from simstudy.numerics.models import ModelData
from simstudy.numerics.newton import coordinates

STARTS = ((0.0, 1.0), (0.5, 1.0), (0.0, 1e3), (0.0, 1e7), (0.0, 1e-3), (-0.5, 1.0))
"""The default starts, in order: a free unknown's value, and a bounded one's distance."""
_LONGEST_STEP = 3.0
_STEEP = ("exp", "expit", "log_ndtr")


@np.errstate(all="ignore")
def data_values(model: Translation, sample: Sample) -> dict[Vertex, Floats]:
    return {vertex: value.compute(sample) for vertex, value in model.data.items() if value}


def lacking_rows(model: Translation, sample: Sample, values: Mapping[Vertex, Floats]) -> Booleans:
    """A (replicate, row) mask of where the objective needs a value that is missing.

    A ``where`` whose condition is data needs only the branch that it takes.
    """
    graph, loops = model.graph, recursions(model.graph, model.objective)
    found: dict[Vertex, Any] = {vertex: np.isnan(x) for vertex, x in values.items()}
    for name, vertex in model.predictors.items():
        layout = model.layouts[name]
        found[vertex] = np.isnan(sum(sample.once(layout, layout.build).columns))

    def of(vertex: Vertex) -> Any:
        kind, operands = graph.kinds[vertex], graph.operands[vertex]
        if vertex in found or kind in LEAVES:
            return found.get(vertex, False)
        lacks = of(operands[0])
        if kind == "where" and operands[0] in values:
            lacks = lacks | np.where(values[operands[0]] != 0, of(operands[1]), of(operands[2]))
        elif kind == "lag" and vertex not in loops:
            earlier = sample.whole(np.nan_to_num(values[operands[0]], nan=-1)).astype(np.int64)
            before = np.take_along_axis(sample.whole(of(operands[2])), earlier, axis=1)
            lacks = lacks | np.where(earlier < 0, of(operands[1]), before)
        elif kind != "lag":
            for operand in operands[1:]:
                lacks = lacks | of(operand)
        return found.setdefault(vertex, lacks)

    return np.any([sample.whole(of(vertex)) for vertex in model.objective], axis=0)


class ModelBatch:
    """A sample as a model's kernels take it. ``design`` has the rows that count.

    Its two columns are each row's replicate and position in ``sample``. ``is_whole`` says that it
    has them all.

    Attributes
    ----------
    failures
        Why some replicates cannot be fitted.
    low, high
        (replicate, term): the bounds, which are infinite where there are none.
    """

    def __init__(
        self,
        model: Translation,
        sample: Sample,
        values: Mapping[Vertex, Floats],
        design: Design,
        is_whole: bool,
    ) -> None:
        self.model, self.design, self._sample, self._is_whole = model, design, sample, is_whole
        count, size, spans = design.replicates, len(model.terms), model.spans
        self._replicates: Any = slice(None)
        if not is_whole:
            self._replicates = design.columns[:, 0, 0].astype(int)
            self._rows = design.columns[:, 1].astype(int)
        self.failures: Failures = too_few_rows(design, size) if size > 1 else {}
        self._bases, terms = [], np.tile(np.eye(size), (count, 1, 1))
        for layout, first, stop in zip(model.layouts.values(), spans, spans[1:], strict=False):
            built = sample.once(layout, layout.build).columns
            if not is_whole or sample.incomplete:  # What is still missing is not needed.
                used = map(self.in_rows_used, built)
                built = tuple(np.where(np.isnan(x) & sample.incomplete, 0, x) for x in used)
            columns = dict(zip(layout.model.regressors, built, strict=False))
            (basis, lower), failures = checked_basis(design, columns)
            self._bases.append(basis)
            terms[:, first:stop, first:stop] = to_terms(lower)
            for reason, failed in failures.items():
                self.failures[reason] = self.failures.get(reason, False) | failed
        self.low, self.high = self._settings("above", -np.inf), self._settings("below", np.inf)
        self.data = self._for_kernels(values, terms)
        for name, ok in zip(model.terms, (self.low < self.high).T, strict=True):
            if not ok.all():
                self.failures[f"the bounds of {name} leave it no room"] = ~ok

    def in_rows_used(self, values: Floats) -> Floats:
        """Values of the sample's rows, for those of the design."""
        if self._is_whole:
            return values
        found = self._sample.whole(values)[self._replicates[:, None], self._rows]
        return found if self.design.sizes is None else np.where(self.design.present, found, 0.0)

    def of_rows_used(self, values: Floats, at: Any = slice(None)) -> Floats:
        """A program's (replicate, output, row), for the rows of the design."""
        if self._is_whole or not self.model.across_rows:
            return values
        found = np.take_along_axis(values, self._rows[at, None], axis=2)
        return np.where(self.design.present[at, None], found, 0.0)

    def by_parameter(self, slopes: Floats, at: Any = slice(None)) -> Floats:
        """The (replicate, parameter, row) derivatives, from each row's in the inputs."""
        data, spans = self.data, self.data.spans
        found = np.zeros((len(slopes), len(self.model.terms), slopes.shape[2]))
        for j in range(len(spans) - 1):
            own = slice(spans[j], spans[j + 1])
            found[:, own] = data.basis[at, own] * slopes[:, j, None]
        for j, term in enumerate(data.singles, len(spans) - 1):
            if term < self.model.spans[-1]:
                found += data.to_terms[at, term, :, None] * slopes[:, j, None]
            else:
                found[:, term] = slopes[:, j]
        return found

    def for_program(self, values: Floats) -> Floats:
        """Values of the design's rows, for those that a program sees: 0 in any others."""
        values = np.broadcast_to(values, (self.design.replicates, self.design.n))
        if self._is_whole or not self.model.across_rows:
            return values
        found, present = np.zeros((len(values), self._sample.length)), self.design.present
        found[np.nonzero(present)[0], self._rows[present]] = values[present]
        return found

    @np.errstate(all="ignore")
    def start(self, free: float, gap: float) -> Floats:
        """θ from the unknowns' own starts, or else from an entry of `STARTS`."""
        model, low, high = self.model, self.low, self.high
        given = self._settings("start", np.nan)
        is_free, is_between = np.isinf(low) & np.isinf(high), np.isfinite(low + high)
        rising = free * np.cumsum(is_free & (np.arange(low.shape[1]) >= model.spans[-1]), axis=1)
        usual = np.where(is_free, rising, np.where(is_between, -4 * free, np.log(gap)))
        theta = np.where(np.isnan(given), usual, self.unbounded(given))
        for at in np.flatnonzero(~np.isfinite(theta).all(axis=0)):
            reason = f"the start of {model.terms[at]} is not strictly within its bounds"
            self.failures[reason] = ~np.isfinite(theta[:, at])
        for name, basis, first in zip(model.layouts, self._bases, model.spans, strict=False):
            own, node = slice(first, first + basis.shape[1]), model.spec.unknowns[name].start
            theta[:, own] = 0.0
            if node is not None or free:
                values = np.full((1, 1), free) if node is None else self._value(node)
                values = for_kernels(self.in_rows_used(self._sample.whole(values)))
                theta[:, own] = coordinates(basis, values, self.design.counts)
        return theta

    @cached_property
    def longest(self) -> Floats:
        """The longest step allowed, since a long one in an exponent may end where all is flat."""
        model, graph = self.model, self.model.graph
        steep = [
            graph.operands[x][0] for x in graph.reach(model.objective) if graph.kinds[x] in _STEEP
        ]
        for vertex in steep:
            if graph.kinds[vertex] in ("add", "subtract", "negate"):
                steep += graph.operands[vertex]
        found = np.full(self.low.shape, np.inf)
        for term, vertex in model.singles.items():
            if term >= model.spans[-1] and vertex in steep:
                found[:, term] = _LONGEST_STEP
        for at, vertex in enumerate(model.predictors.values()):
            if vertex in steep:
                own = slice(*model.spans[at : at + 2])
                found[:, own] = _LONGEST_STEP * np.sqrt(self.design.counts)[:, None]
        return found

    @np.errstate(all="ignore")
    def on_scale(self, unbounded: Floats, at: Any = slice(None)) -> tuple[Floats, Floats]:
        """The terms as they are written, and their slopes, from ``to_terms`` times θ."""
        low, high, u = self.low[at], self.high[at], unbounded
        has_low, has_high = np.isfinite(low), np.isfinite(high)
        if not (has_low | has_high).any():
            return u, np.ones_like(u)
        cases, grown = [has_low & has_high, has_low, has_high], np.exp(u)
        values = [low + (high - low) * expit(u), low + grown, high - grown]
        slopes = [(high - low) * expit(u) * expit(-u), grown, -grown]
        return np.select(cases, values, u), np.select(cases, slopes, 1.0)

    @np.errstate(all="ignore")
    def unbounded(self, terms: Floats) -> Floats:
        """The inverse of `on_scale`."""
        low, high = self.low, self.high
        cases = [np.isfinite(low + high), np.isfinite(low), np.isfinite(high)]
        values = [logit((terms - low) / (high - low)), np.log(terms - low), np.log(high - terms)]
        return np.select(cases, values, terms)

    def _value(self, node: Node) -> Floats:
        return self.model.scope.compile(node).compute(self._sample)

    def _by_replicate(self, values: Floats) -> Floats:
        return np.broadcast_to(np.ravel(values), self._sample.count)[self._replicates]

    def _settings(self, key: str, default: float) -> Floats:
        found = np.full((self.design.replicates, len(self.model.terms)), default)
        for at, name in enumerate(self.model.numbers, self.model.spans[-1]):
            if (node := self.model.spec.unknowns[name].settings.get(key)) is not None:
                found[:, at] = self._by_replicate(self._value(node))
        return found

    def _for_kernels(self, values: Mapping[Vertex, Floats], terms: Floats) -> ModelData:
        model, design, sample, count = self.model, self.design, self._sample, self.design.replicates
        n, sizes = design.n, design.counts
        if model.across_rows:
            n, sizes = sample.length, sample.rows.sum(axis=1)[self._replicates]
        order = model.data_in_order()
        width = sum(model.graph.has_rows[vertex] for vertex in order)
        columns, numbers = np.empty((count, width, n)), np.empty((count, len(order) - width))
        for at, vertex in enumerate(order):
            if at >= width:
                numbers[:, at - width] = self._by_replicate(values[vertex])
            elif vertex not in values:
                is_weights = vertex == model.graph.leaf("data", "weights", has_rows=True)
                given = design.weights if is_weights else None
                columns[:, at] = self.for_program(np.ones(1) if given is None else given[:, 0])
            elif model.across_rows:
                columns[:, at] = sample.whole(values[vertex])[self._replicates]
            else:
                columns[:, at] = self.in_rows_used(values[vertex])
        bases = self._bases if model.predictors else [np.empty((count, 0, n))]
        return ModelData(
            columns,
            numbers,
            bases[0] if len(bases) == 1 else np.concatenate(bases, axis=1),
            model.spans[: len(model.predictors) + 1],
            terms,
            np.array(list(model.singles), np.int64),
            sizes,
        )
