"""A penalised fit at a given λ, or at the one that cross-validation chooses."""

from dataclasses import replace

import numpy as np

from simstudy.estimators.columns import Failures, in_any_row, not_finite, usable
from simstudy.estimators.method import Options
from simstudy.estimators.penalised.losses import Loss, loss_of
from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import Estimates
from simstudy.inference.groups import units_of, weights_of
from simstudy.inference.resampling import copied, streams
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.coordinate_descent import EXACT, ROUGH, Penalty
from simstudy.numerics.random import seeds

_CANDIDATES = 100


@np.errstate(all="ignore")
def penalised(design: Design, terms: tuple[str, ...], options: Options) -> Estimates:
    """The penalised fit, with ``lambda`` and ``nonzero``, and ``cv_error`` if λ is chosen."""
    options = {**options, "centres": design.model.has_intercept or design.model.censored}
    design = _with_first_column(without_instruments(design))
    loss, given, diagnostics = loss_of(design, options), options["lambda"], {}
    failures = {"no rows are left": design.counts == 0, **loss.failures}
    if not np.isfinite(sums := design.exogenous.sum(axis=2)).all():
        names = design.model.exogenous
        failures |= {not_finite(x): ~np.isfinite(sums[:, at]) for at, x in enumerate(names)}
    if options.get("is_binary"):
        is_other = in_any_row(design, (design.outcome != 0) & (design.outcome != 1))
        failures[f"outcome '{design.model.outcome[0]}' is not binary (0 or 1)"] = is_other
    wanted = usable(design, failures)
    if isinstance(given, str | list):
        chosen, diagnostics["cv_error"], more = _cross_validated(design, loss, options, wanted)
        failures |= more
    else:
        chosen = np.full(design.replicates, given, dtype=float)
    found = _paths(loss, options, chosen[:, None], usable(design, failures), EXACT)[0][:, 0]
    failures["the penalised fit did not converge; a larger lambda may"] = np.isnan(found[:, 0])
    nonzero = np.count_nonzero(found[:, 1:], axis=1)
    if given == 0:
        too_many = np.count_nonzero(found, axis=1) >= design.counts
        failures["with lambda: 0 the rows are too few for the columns"] = too_many
    diagnostics = {"lambda": chosen, "nonzero": nonzero.astype(float), **diagnostics}
    return Estimates(terms, found[:, -len(terms) :], diagnostics=diagnostics, failures=failures)


def fold_of_rows(design: Design, folds: int) -> Integers:
    """Each row's fold, with equally many rows or clusters in each; −1 in the padding."""
    units, keys = units_of(design), streams(design, "folds")
    of_units = np.zeros((design.replicates, units.width), dtype=np.int64)
    for r, count in enumerate(units.counts):
        of_units[r, :count] = seeds(keys[r], 0, count).argsort() % folds
    codes = np.broadcast_to(units.codes, design.present.shape)
    return np.where(design.present, np.take_along_axis(of_units, codes, axis=1), -1)


def _with_first_column(design: Design) -> Design:
    """The design with a first column that is the intercept, or else zeros."""
    model = design.model
    if model.has_intercept and not model.censored:
        return design
    rest = design.columns[:, model.has_intercept :]
    model = replace(model, exogenous=("", *model.without_intercept().exogenous))
    return replace(design, model=model, data=np.concatenate([np.zeros_like(rest[:, :1]), rest], 1))


def _lasso_share(options: Options) -> float:
    return {"ridge": 0.0, "elastic_net": options["alpha"]}.get(options["penalty"], 1.0)


def _paths(
    loss: Loss, options: Options, lambdas: Floats, wanted: Booleans, tolerance: float = ROUGH
) -> tuple[Floats, Floats]:
    """The coefficients, (replicate, λ, column), NaN where there are none; the lasso's first λ."""
    limits = {"scad": (1.0, options["gamma"] or 3.7), "mcp": (0.0, options["gamma"] or 3.0)}
    share, (bend, flat) = _lasso_share(options), limits.get(options["penalty"], (np.inf, np.inf))
    ridge = (1 - share) / loss.unit
    penalty = Penalty(share, bend, flat, ridge, options["centres"], options["standardise"])
    found = np.full((*lambdas.shape, loss.size), np.nan)
    top, lambdas = np.full(len(found), np.nan), np.where(wanted[:, None], lambdas, np.nan)
    loss.paths(loss.data, penalty, lambdas, tolerance, found, top)
    return found, top


def _candidates(loss: Loss, options: Options, wanted: Booleans) -> Floats:
    """The falling (replicate, λ) to try: those given, or those of glmnet or ncvreg."""
    if isinstance(given := options["lambda"], list):
        return np.tile(np.unique(given)[::-1], (len(wanted), 1))
    _, top = _paths(loss, options, np.full((len(wanted), 1), 1e100), wanted)
    wide, tall = (0.05, 1e-3) if options["penalty"] in ("scad", "mcp") else (0.01, 1e-4)
    ratio = np.where(loss.data.sizes < loss.size - 1, wide, tall)
    first = top / max(_lasso_share(options), 1e-3)
    return first[:, None] * ratio[:, None] ** np.linspace(0, 1, _CANDIDATES)


def _cross_validated(
    design: Design, whole: Loss, options: Options, wanted: Booleans
) -> tuple[Floats, Floats, Failures]:
    """The chosen λ, and its deviance for a row that is left out."""
    lambdas, count = _candidates(whole, options, wanted), options["folds"]
    units = "rows" if design.cluster is None else "clusters"
    too_few = units_of(design).counts < count
    failures = {f"there are fewer {units} than the {count} folds": too_few}
    if too_few.all():
        return lambdas[:, 0], lambdas[:, 0] * np.nan, failures
    folds, weights = fold_of_rows(design, count), weights_of(design)
    totals, sizes = np.empty((count, *lambdas.shape)), np.empty((count, len(lambdas), 1))
    for fold in range(count):
        rest = loss_of(_of_rows(design, design.present & (folds != fold)), options)
        found, _ = _paths(rest, options, lambdas, wanted & ~too_few & usable(design, rest.failures))
        if design.model.censored:  # Verweij and van Houwelingen (1993): a fold has few at risk.
            totals[fold] = _deviances(whole, found) - _deviances(rest, found)
        else:
            totals[fold] = _deviances(loss_of(_of_rows(design, folds == fold), options), found)
        sizes[fold, :, 0] = (weights * (folds == fold)).sum(axis=1)
    # Sums go fold by fold, in an order that does not depend on the batch.
    error, each = (
        np.nan_to_num(sum(totals) / sum(sizes), nan=np.inf, posinf=np.inf),
        np.arange(len(lambdas)),
    )
    best = error.argmin(axis=1)
    if options["lambda"] == "cv_1se":
        variance = sum(sizes * (totals / sizes - error) ** 2) / sum(sizes) / (count - 1)
        best = (error <= (error + np.sqrt(variance))[each, best, None]).argmax(axis=1)
    reason = "no lambda gives a fit without each fold, as when one fold holds all the events"
    return lambdas[each, best], error[each, best], failures | {reason: np.isinf(error[each, best])}


def _deviances(loss: Loss, coefficients: Floats) -> Floats:
    out = np.empty(coefficients.shape[:2])
    loss.along(loss.data, coefficients, out)
    return 2 * out


def _of_rows(design: Design, kept: Booleans) -> Design:
    """The design with just the ``kept`` rows, like `only_rows` but faster for many columns."""
    rows, sizes = np.argsort(~kept, axis=1, kind="stable"), kept.sum(axis=1)
    each = np.arange(design.replicates)
    row_data = {name: copied(x, each, rows, sizes) for name, x in design.row_data.items()}
    columns = copied(design.columns, each, rows, sizes)
    return Design(design.model, columns, design.seeds, design.level, None, sizes, **row_data)
