"""Weights and absorbed effects, as a change of the columns after which the fit is a plain one."""

from dataclasses import dataclass, field

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.inference import absorption
from simstudy.numerics.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False, kw_only=True)
class Transformed(Design):
    """Columns net of the absorbed effects, times the root weights.

    ``absorbed`` is each replicate's number of parameters that this has used up.
    """

    absorbed: Integers
    root_weights: Floats | None
    failures: dict[str, Booleans] = field(default_factory=dict)


def transformed(design: Design) -> Design:
    if design.weights is not None or design.absorb is not None:
        return design.shared(_transform)
    return design


def free_rows(design: Design) -> Integers:
    """Each replicate's rows, less one for each absorbed parameter."""
    return design.counts - design.absorbed if isinstance(design, Transformed) else design.counts


def root_weights(design: Design) -> Floats | None:
    return design.root_weights if isinstance(design, Transformed) else None


def net_of_effects(design: Design, columns: Floats) -> Floats:
    """Residuals on the absorbed effects of ``design``, of columns times its root weights."""
    weights = absorption.weights_of(design)
    roots = np.sqrt(weights)[:, None]
    columns = columns / np.where(roots > 0, roots, 1)
    absorption.remove_effects(columns, weights, absorption.effects_of(design), design.counts)
    return columns * roots


@np.errstate(all="ignore")
def _transform(design: Design) -> Transformed:
    model, columns, failures = design.model, design.columns, {}
    weights = absorption.weights_of(design)
    if design.absorb is not None:
        model, columns = model.without_intercept(), columns[:, int(model.has_intercept) :].copy()
        converged = absorption.remove_effects(
            columns, weights, absorption.effects_of(design), design.counts
        )
        if not converged.all():
            failures["the absorbed effects are too loosely linked to be solved for"] = ~converged
    roots = np.sqrt(weights) if design.weights is not None else None
    return Transformed(
        model,
        columns if roots is None else columns * roots[:, None],
        design.seeds,
        design.level,
        sizes=design.sizes,
        absorbed=design.shared(absorption.absorbed_parameters),
        root_weights=roots,
        failures=failures,
    )
