"""A likelihood with ``latent`` effects, which are integrated out in each group."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from itertools import product

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import RowOptions, within
from simstudy.fitting.models.batch import ModelBatch
from simstudy.fitting.models.fit import ModelFit
from simstudy.fitting.models.graph import ZERO
from simstudy.fitting.models.maximum import Maximiser, check_unknowns, concluding, from_starts
from simstudy.fitting.models.translation import Translation
from simstudy.fitting.sample import Sample
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates
from simstudy.inference.groups import groups_of
from simstudy.inference.options import CLUSTER_ERRORS
from simstudy.language.syntax import Node, canonical
from simstudy.numerics.arrays import Booleans, Integers, stacked
from simstudy.numerics.ascent import CONVERGED, LEVEL, RECEDING, STALLED, UNSTARTED
from simstudy.numerics.models import Maxima
from simstudy.numerics.quadrature import Integral, gauss_hermite, maximise_integral

_USUAL_POINTS = {1: 15, 2: 7, 3: 5}
_MOST_POINTS = {1: 100, 2: 30, 3: 10}
_FLAT = 1e-7
"""A smaller eigenvalue of the scaled information is lost in the error of its differences."""


class LatentFit(ModelFit):
    """Its designs have the groups as their ``strata``."""

    def _bound(self) -> tuple[Translation, Callable[[ModelBatch], Estimates]]:
        effects, count = list(self.spec.latent), len(self.spec.latent)
        self._grouping = ":".join(map(canonical, self.spec.latent[effects[0]]))
        with within("latent"):
            self._groups = RowOptions({"cluster": [self._grouping]}, self.scope)
        points = self.options.get("points") or _USUAL_POINTS[count]
        if points > _MOST_POINTS[count]:
            raise InputError(f"with {count} latent, 'points' is at most {_MOST_POINTS[count]}")
        self._rule = gauss_hermite(points, count)
        others = [f"({at})" for at in range(count * (count + 1))]
        model = Translation(self.spec, self.scope, [*effects, *others])
        model.usage |= self._groups.usage
        with within(self.spec.kind):
            self._make_programs(model)
        return model, self._solve

    def _make_programs(self, model: Translation) -> None:
        if model.across_rows:
            raise InputError("with latent effects, no lag or sum can take the unknowns or effects")
        graph, q = model.graph, len(self.spec.latent)
        value = Maximiser(model, "weights" in self.row_options.nodes).value
        check_unknowns(model)
        further = list(model.further.values())
        u, inputs = further[:q], [*further[:q], *model.inputs]
        first = [graph.derivative(value, each) for each in inputs]
        for name, slope in zip(self.spec.latent, first, strict=False):
            if slope == ZERO:
                raise InputError(f"it does not use the latent {name}, or changes with it in jumps")
        second = [graph.derivative(*pair) for pair in product(first[:q], u)]
        parts = map(partial(graph.call, "multiply"), further[q:], [*first[:q], *second])
        shift = reduce(partial(graph.call, "add"), parts)
        self._programs = (
            model.program([value, *model.derivatives(value, u)]),
            model.program([value, *first]),
            model.program([graph.derivative(shift, each) for each in inputs]),
        )

    @property
    def clusters(self) -> list[list[Node]]:
        return [*super().clusters, *self._groups.nodes["cluster"]]

    def problems(self) -> list[str]:
        found = super().problems()
        if self.plan.se not in ("classical", *CLUSTER_ERRORS):
            found.append(
                "latent effects tie a group's rows together, so robust errors go by group; "
                f"write cluster: {self._grouping} in place of se"
            )
        return found

    def _design(self, sample: Sample) -> Design:
        labels = stacked(self._groups.build(sample)["cluster"], sample.count)
        return replace(super()._design(sample), strata=labels)

    def _solve(self, batch: ModelBatch) -> Estimates:
        design, groups = batch.design, groups_of(batch.design, "strata")
        labels = design.row_data["strata"][:, 0]
        batch.failures |= {
            f"{self._grouping} has a missing value": np.asarray(np.isnan(labels).any(axis=1)),
            f"{self._grouping} has only one level": groups.counts < 2,
            f"'cluster' must keep each level of {self._grouping} whole": _is_split(design),
        }
        integral = Integral(self._programs, *self._rule, groups.codes, groups.counts)
        slopes = np.zeros((design.replicates, len(batch.model.inputs), design.n))
        data = batch.data

        def search(at: Integers, found: Maxima) -> None:
            maximise_integral(integral, data, at, batch.longest, found, slopes)
            _mark_ridges(found, at)
            ends[at] = found.theta[at]

        ends = np.zeros(batch.low.shape)
        found = from_starts(batch, search)
        # The slopes are those of the last search, which need not have been the best.
        stale = np.flatnonzero((ends != found.theta).any(axis=1) & (found.status == CONVERGED))
        maximise_integral(integral, data, stale, batch.longest, Maxima.at(found.theta), slopes)
        scores = partial(batch.by_parameter, slopes)
        return concluding(batch, found, scores, {"log_likelihood": found.value})


def _is_split(design: Design) -> Booleans:
    """The replicates in which a group has rows in several clusters."""
    codes, found = groups_of(design, "strata").codes, np.zeros(design.replicates, bool)
    for labels in design.cluster.swapaxes(0, 1) if design.cluster is not None else ():
        of_group = np.zeros((len(codes), design.n + 1))
        np.put_along_axis(of_group, codes, labels, axis=1)
        found |= ((np.take_along_axis(of_group, codes, 1) != labels) & design.present).any(axis=1)
    return found


def _mark_ridges(found: Maxima, at: Integers) -> None:
    """Make singular the information that is so but for its error."""
    at = at[found.status[at] != UNSTARTED]
    is_finite = np.isfinite(found.kept[at, 0]).all(axis=(1, 2))
    found.status[at[~is_finite]], at = STALLED, at[is_finite]
    scales = np.sqrt(np.abs(np.diagonal(found.kept[at, 0], axis1=1, axis2=2))) + 1e-150
    outer = scales[:, :, None] * scales[:, None]
    values, vectors = np.linalg.eigh(found.kept[at, 0] / outer)
    is_flat = np.abs(values) < _FLAT
    exact = (vectors * np.where(is_flat, 0, values)[:, None]) @ vectors.swapaxes(1, 2) * outer
    ridges = at[is_flat.any(axis=1)]
    found.kept[ridges, 0] = exact[is_flat.any(axis=1)]
    found.status[ridges[found.status[ridges] != RECEDING]] = LEVEL
