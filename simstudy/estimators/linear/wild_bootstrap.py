"""The wild bootstrap: the fitted model, with each row's or cluster's residuals times a multiplier.

With instruments, the first stage's residuals get the same multipliers, as in Davidson and
MacKinnon's (2010) efficient bootstrap. Studentised, it imposes the hypothesis unless told not to.
"""

import math
from dataclasses import replace

import numpy as np

from simstudy.estimators.linear import residuals as rows
from simstudy.estimators.linear.cluster_bootstrap import term_contrasts, wild_by_cluster_sums
from simstudy.estimators.linear.factor import factorise, root_weights, transformed
from simstudy.estimators.linear.k_class import fixed_kappa
from simstudy.inference import bootstrap
from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import Estimates, any_of, usable_estimate
from simstudy.inference.groups import units_of
from simstudy.inference.hypothesis import Hypothesis, read_hypothesis
from simstudy.inference.options import MULTIPLIERS, Fitter, InferencePlan
from simstudy.inference.resampling import draw_multipliers, over_copies, streams, unit_failures
from simstudy.inference.wald import f_statistics
from simstudy.numerics.arrays import Floats, Integers, Words
from simstudy.numerics.jit import helper_kernel, kernel
from simstudy.numerics.linear_algebra import combine, inverse_or_nan, transposed


def wild_least_squares(design: Design, fit: Fitter, plan: InferencePlan) -> Estimates:
    return wild_bootstrap(without_instruments(design), fit, plan)


@np.errstate(all="ignore")
def wild_bootstrap(design: Design, fit: Fitter, plan: InferencePlan) -> Estimates:
    """The fit with the standard errors, intervals and p-values of the wild bootstrap."""
    whole = fit(design)
    whole = replace(whole, failures={**whole.failures, **unit_failures(design)})
    if any_of(whole.failures, design.replicates).all():
        return whole
    terms = transformed(design).model.regressors
    restricted = plan.interval == "t" and plan.restricted
    if restricted and not design.model.endogenous:
        result = _inverted(design, fit, whole, plan)
    else:
        errors = _errors(design, usable_estimate(whole)[:, : len(terms)])
        result = bootstrap.summarised(design, whole, _draws(design, errors, fit, whole, plan), plan)
    if not restricted or not (design.model.endogenous or bootstrap.is_joint(whole)):
        return result
    if plan.test:
        hypotheses = {len(terms): read_hypothesis(plan.test, terms, design.model)}
    else:
        hypotheses = {
            at: Hypothesis(np.eye(1, len(terms), at), np.zeros(1)) for at in range(len(terms))
        }
    p_value = np.array(result.p_value)
    for at, hypothesis in hypotheses.items():
        draws = _draws(design, _errors(design, _under(design, hypothesis)), fit, whole, plan)
        if draws.joint is not None:
            return bootstrap.with_joint_p_value(
                result, f_statistics(np.moveaxis(draws.joint, -1, 1))
            )
        assert draws.se is not None
        observed = (usable_estimate(whole) / np.asarray(whole.se))[:, at]
        beyond = bootstrap.share_beyond(draws.estimate[:, at] / draws.se[:, at], observed)
        p_value[:, at] = 2 * np.minimum(beyond, 1 - beyond)
    return replace(result, p_value=p_value)


def _under(design: Design, hypothesis: Hypothesis) -> Floats:
    """The OLS or TSLS estimate subject to the hypothesis."""
    data, (contrasts, values) = transformed(design), hypothesis
    kappa = 1.0 if data.model.endogenous else 0.0
    estimate = usable_estimate(data.shared(fixed_kappa, kappa))[:, :, None]
    turned = rows.unit_covariance(data, kappa) @ contrasts.T
    gaps = contrasts @ estimate - values[:, None]
    return (estimate - turned @ inverse_or_nan(contrasts @ turned) @ gaps)[:, :, 0]


def _errors(design: Design, estimate: Floats) -> Floats:
    """The random parts of the endogenous columns and the outcome, if ``estimate`` is the truth."""
    data = transformed(design)
    multiples = rows.to_residuals(data, estimate)
    if data.model.endogenous:
        factor, first = data.shared(factorise), rows.to_first_stage_residuals(data)
        p, coordinates = factor.predictors, multiples @ factor.lower
        # The first stage is estimated better with the outcome's residual as a covariate.
        own = coordinates[:, :, p:]
        slopes = np.nan_to_num(
            factor.unexplained[:, :-1] @ transposed(own) / (own @ transposed(own))
        )
        first[:, :, :p] += slopes * (coordinates[:, :, :p] @ data.shared(rows.to_basis))
        through_x = estimate[:, None, factor.exogenous :] @ first
        multiples = np.concatenate([first, multiples + through_x], axis=1)
    return _unweighted(data, combine(multiples, data.columns))


def _unweighted(data: Design, values: Floats) -> Floats:
    roots = root_weights(data)
    return values if roots is None else values / np.where(roots > 0, roots, 1)[:, None]


def _draws(
    design: Design, errors: Floats, fit: Fitter, whole: Estimates, plan: InferencePlan
) -> bootstrap.Draws:
    """Refit with these ``errors``, which are part of the design's last columns, multiplied."""
    keys, units = streams(design, "wild"), units_of(design)
    law = MULTIPLIERS.index(plan.multipliers)

    def make(parents: Integers, numbers: Integers) -> Design:
        columns, seeds = design.columns[parents], np.empty(len(parents), dtype=np.uint64)
        _multiply(
            keys,
            law,
            units.codes,
            units.counts,
            design.counts,
            errors,
            parents,
            numbers,
            columns,
            seeds,
        )
        sizes = None if design.sizes is None else design.counts[parents]
        row_data = {name: values[parents % len(values)] for name, values in design.row_data.items()}
        return Design(design.model, columns, seeds, design.level, None, sizes, **row_data)

    recorded = over_copies(design, bootstrap.recorder(fit, whole, plan), plan.bootstrap, make)
    return bootstrap.as_draws(recorded, whole, plan)


def _inverted(design: Design, fit: Fitter, whole: Estimates, plan: InferencePlan) -> Estimates:
    """Least squares' restricted test of each term, and the values that it does not reject.

    Under the null that makes the observed ratio t, the residuals are the fit's plus t times a
    fixed column. A resample's error is then linear in t, and its variance quadratic: five numbers.
    """
    data, estimate, se = transformed(design), usable_estimate(whole), np.asarray(whole.se)
    contrasts = term_contrasts(design, plan)
    outer = contrasts @ rows.k_class_bread(data, np.empty(0))
    residuals = combine(rows.to_residuals(data, estimate[:, : contrasts.shape[1]]), data.columns)
    by_sums, found = wild_by_cluster_sums(design, plan), np.empty((4, *estimate.shape))
    for at, contrast in enumerate(contrasts):
        along, observed = (
            outer[:, [at]],
            np.where(estimate[:, at] == 0, 0, estimate[:, at] / se[:, at]),
        )
        # A hypothesis about the last term needs no resamples of its own.
        if at == 0 or (contrast != contrasts[at - 1]).any():
            step = along * (se[:, at] / (along**2).sum(axis=(1, 2)))[:, None, None]
            column = combine(step, data.shared(rows.fitted_rows))
            if by_sums:
                curves = by_sums(along, column[:, 0])
            else:
                curves = _by_refitting(design, fit, whole, plan, at, residuals, column)
        _invert(curves, observed, round(1 - design.level, 12) / 2, found[:, :, at])
    result = replace(
        whole,
        lower=estimate - found[0] * se,
        upper=estimate + found[1] * se,
        p_value=np.maximum(found[2], 1 / (found[3] + 1)),  # As in `share_beyond`.
        df=np.full(estimate.shape, np.inf),
    )
    failed = plan.bootstrap - found[3].min(axis=1).astype(np.int64)
    return bootstrap.with_failures_counted(result, failed, plan.bootstrap)


def _by_refitting(
    design: Design,
    fit: Fitter,
    whole: Estimates,
    plan: InferencePlan,
    term: int,
    residuals: Floats,
    column: Floats,
) -> Floats:
    """The five numbers of each resample, from fits at t = −1, 0 and 1."""
    data, errors, variances = transformed(design), [], []
    for t in (-1, 0, 1):
        columns = design.columns.copy()
        columns[:, -1:] += t * _unweighted(data, column)
        moved = _unweighted(data, residuals + t * column)
        draws = _draws(replace(design, data=columns), moved, fit, whole, plan)
        errors.append(draws.estimate[:, term] - usable_estimate(whole)[:, [term]])
        variances.append(np.asarray(draws.se)[:, term] ** 2)
    below, at, above = variances
    parts = errors[1], errors[2] - errors[1], at, (above - below) / 4, (above + below) / 2 - at
    return np.stack(parts, axis=1)


@kernel
def _multiply(
    keys: Words,
    law: int,
    codes: Integers,
    counts: Integers,
    sizes: Integers,
    errors: Floats,
    parents: Integers,
    numbers: Integers,
    columns: Floats,
    seeds: Words,
) -> None:
    state, space = np.empty(4, dtype=np.uint64), np.empty(codes.shape[1])
    first = columns.shape[1] - errors.shape[1]
    for copy in range(len(parents)):
        parent = parents[copy]
        multipliers = space[: counts[parent]]
        seeds[copy] = draw_multipliers(state, keys[parent], numbers[copy], law, multipliers)
        for column in range(errors.shape[1]):
            for row in range(sizes[parent]):
                change = multipliers[codes[parent, row]] - 1
                columns[copy, first + column, row] += change * errors[parent, column, row]


@kernel
def _invert(curves: Floats, observed: Floats, tail: float, out: Floats) -> None:
    """Fill the ratios at the lower and upper limits, the p-value, and the number of resamples."""
    for replicate in range(len(curves)):
        own, count = curves[replicate], 0
        for resample in range(own.shape[1]):
            count += math.isfinite(own[1, resample] + own[4, resample])
        for side in range(2):
            sign, inside, outside, t = 1.0 - 2 * side, 0.0, math.inf, 2.0
            while outside - inside > 1e-7 and t < 1e7:
                if _beyond(own, t, sign) < tail * count:
                    outside = t
                else:
                    inside = t
                t = min(2 * t, (inside + outside) / 2)
            out[side, replicate] = outside
        share = _beyond(own, observed[replicate], 1.0) / count
        is_known = math.isfinite(observed[replicate])
        out[2, replicate] = 2 * min(share, 1 - share) if is_known else math.nan
        out[3, replicate] = count


@helper_kernel
def _beyond(curves: Floats, size: float, sign: float) -> float:
    """How many resamples' ratios lie past t = sign × size, in that direction. Ties count half."""
    t, halves = sign * size, 0
    for at in range(curves.shape[1]):
        error = sign * (curves[0, at] + t * curves[1, at])
        bound = size * abs(size) * (curves[2, at] + t * (2 * curves[3, at] + t * curves[4, at]))
        gap, margin = error * abs(error) - bound, 2e-9 * abs(bound)
        halves += int(gap > margin) + int(gap >= -margin)
    return halves / 2
