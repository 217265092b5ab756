"""How adjoints pass through a model that is written as a likelihood, a loss or equations."""

from collections.abc import Callable, Hashable, Iterator, Mapping

import numpy as np

from simstudy.fitting.models.fit import ModelFit
from simstudy.fitting.models.maximum import Maximiser
from simstudy.fitting.models.moments import MomentSolver
from simstudy.fitting.sample import Sample
from simstudy.fitting.stacked.expressions import Tracing, inputs_of
from simstudy.fitting.stacked.sweep import WEIGHTS, Adjoints, Traced, not_smooth
from simstudy.language.syntax import Number, Operation, names_in
from simstudy.numerics.arrays import Floats
from simstudy.numerics.linear_algebra import combine

_STEP = 1e-5


def model_inputs(tracing: Tracing, fit: ModelFit) -> dict[Hashable, Traced]:
    """What depends on estimates: a predictor's column by its term, and other data by vertex."""
    model = fit.translation
    if type(fit) is not ModelFit:
        raise not_smooth(f"{fit.name}, which has latent effects or a prior")
    if type(fit.solver) not in (Maximiser, MomentSolver) or model.has_sums:
        raise not_smooth(f"{fit.name}, which has a sum of its unknowns or a profile interval")
    for unknown in fit.spec.unknowns.values():
        tracing.fixed([x for key, x in unknown.settings.items() if key != "start"], "a bound")
    columns = {
        f"{name}[{column}]": traced
        for name, layout in model.layouts.items()
        for column, traced in inputs_of(tracing, layout, layout.model.regressors).items()
    }
    found: dict[Hashable, Traced] = {**columns, **dict(_data(tracing, fit, columns))}  # type: ignore[dict-item]
    if found and model.across_rows:
        raise not_smooth(f"estimates in {fit.name}, which has a lag of its unknowns")
    return found


def _data(
    tracing: Tracing, fit: ModelFit, columns: Mapping[str, Traced]
) -> Iterator[tuple[int, Traced]]:
    model = fit.translation
    for vertex in sorted(model.graph.reach(model.objective) & model.sources.keys()):
        match model.sources[vertex]:
            case str(name), int(at):
                found = columns.get(f"{name}[{model.layouts[name].model.regressors[at]}]")
            case node, int(at):
                found = tracing.estimated(Operation("[]", (node, Number(at + 1))))
            case node:
                found = None if "(position)" in names_in(node) else tracing.estimated(node)
        if found:
            yield vertex, found


def by_model(fit: ModelFit, sample: Sample) -> Callable[[Floats], Adjoints]:
    """A row's score depends on its own data alone, so one central difference serves all rows."""
    shape = sample.count, sample.length
    if (solved := fit.solved(sample)) is None:
        return lambda adjoint: lambda name: np.full(shape, np.nan)
    batch, variance = solved
    model, design, data = fit.translation, batch.design, batch.data
    is_whole = (design.replicates, design.n) == shape and design.sizes is None
    replicates = slice(None) if is_whole else design.columns[:, 0, 0].astype(int)
    places = (
        None
        if is_whole
        else tuple(design.columns[:, at][design.present].astype(int) for at in (0, 1))
    )

    def unpacked(values: Floats) -> Floats:
        if places is None:
            return values
        out = np.zeros(shape)
        out[places] = values[design.present]
        return out

    def adjoints(adjoint: Floats) -> Adjoints:
        def influence() -> Floats:
            assert variance.scores is not None
            bread, rows, _, _ = variance.scores()
            return combine(adjoint[replicates, None] @ bread, rows)[:, 0, : design.n]

        def of(name: Hashable) -> Floats:
            if name == WEIGHTS:
                return unpacked(
                    influence() / (1 if design.weights is None else design.weights[:, 0])
                )
            if isinstance(name, str):  # The basis moves with the column.
                target, direction = (
                    data.basis,
                    data.to_terms[:, model.terms.index(name), : data.basis.shape[1], None],
                )
                step = _STEP / np.sqrt(design.counts * (direction**2).sum(axis=(1, 2)))[:, None]
                move = direction * step[:, None]
            else:
                at, width = model.data_in_order().index(name), data.columns.shape[1]  # type: ignore[arg-type]
                if at < width:
                    size = np.where(design.present, np.abs(target := data.columns[:, at]), 0)
                    typical = np.nansum(size, axis=1, keepdims=True) / design.counts[:, None]
                else:
                    typical = size = np.abs(target := data.numbers[:, at - width, None])
                move = step = _STEP * (
                    np.nan_to_num(size) + np.where(typical > 0, typical / 100, 1)
                )
            before, sides = target.copy(), []
            for sign in (1, -1):
                np.add(before, sign * move, out=target)
                sides.append(influence())
            target[...] = before
            return unpacked((sides[0] - sides[1]) / (2 * step))

        return of

    return adjoints
