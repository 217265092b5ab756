"""The bootstrap around any method that gives a point estimate."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import (
    TEST,
    Estimates,
    any_of,
    gather,
    usable_estimate,
    wald_limits,
    wald_p_value,
)
from simstudy.estimators.inference.options import Fitter, Linear, Plan
from simstudy.estimators.inference.wald import f_statistics, stated_df, with_joint_test
from simstudy.estimators.resampling import intervals
from simstudy.estimators.resampling.copies import (
    Statistic,
    over_jackknife,
    over_resamples,
    sampling_units,
    unit_failures,
)
from simstudy.numerics.arrays import Floats, Integers

_MOST_HELD = 200_000
_LARGEST_T = 1e100


class Draws(NamedTuple):
    """Of each resample, which is the last axis. A resample that failed has NaN throughout.

    Attributes
    ----------
    estimate, se
        (replicate, term, resample). ``se`` is there only to studentise by.
    joint
        (replicate, 1 + q, q, resample): `Estimates.hypothesis`, if that is a joint one.
    """

    estimate: Floats
    se: Floats | None = None
    joint: Floats | None = None


def bootstrapped(design: Design, *, fit: Fitter, plan: Plan, linear: Linear | None) -> Estimates:
    """``fit``'s estimate, with the standard error, interval and p-value of its resamples.

    Resamples in which the fit fails are left out, with a warning, and counted in the diagnostic
    ``bootstrap_failures``. A replicate fails unless more than half of its resamples succeed.
    """
    if linear and plan.resampling == "wild":
        return in_parts(design, lambda part: linear.wild(part, fit, plan), plan.bootstrap)
    return in_parts(design, partial(_pairs, fit=fit, plan=plan, linear=linear), plan.bootstrap)


def in_parts(design: Design, fit: Fitter, copies: int) -> Estimates:
    """``fit`` on as many replicates at a time as keep the results of their copies small."""
    step = max(_MOST_HELD // copies, 1)
    if design.replicates <= step:
        return fit(design)
    parts = np.split(np.arange(design.replicates), range(step, design.replicates, step))
    return gather([(at, fit(design.take(at))) for at in parts], design.replicates)


def recorder(fit: Fitter, whole: Estimates, plan: Plan) -> Statistic:
    """What must be kept of each resample, in one row that `as_draws` takes apart."""
    shapes = {"estimate": len(whole.terms)}
    if plan.interval == "t":
        shapes["se"] = len(whole.terms)
    if whole.hypothesis is not None and is_joint(whole):
        shapes["hypothesis"] = whole.hypothesis[0].size
    has_se = [term not in whole.estimate_only for term in whole.terms]

    def record(batch: Design) -> Floats:
        found = fit(batch)
        if found.terms != whole.terms or any(getattr(found, name) is None for name in shapes):
            return np.full((batch.replicates, sum(shapes.values())), np.nan)
        usable = np.isfinite(usable_estimate(found)[:, 0])
        if "se" in shapes and found.se is not None:
            usable &= np.isfinite(found.se[:, has_se]).all(axis=1)
        parts = [getattr(found, name).reshape(batch.replicates, -1) for name in shapes]
        return np.where(usable[:, None], np.concatenate(parts, axis=1), np.nan)

    return record


def as_draws(recorded: Floats, whole: Estimates, plan: Plan) -> Draws:
    k = len(whole.terms)
    se, rest = (recorded[:, k : 2 * k], 2 * k) if plan.interval == "t" else (None, k)
    if whole.hypothesis is None or not is_joint(whole):
        return Draws(recorded[:, :k], se)
    return Draws(recorded[:, :k], se, recorded[:, rest:].reshape(*whole.hypothesis.shape, -1))


def is_joint(fit: Estimates) -> bool:
    return fit.hypothesis is not None and fit.hypothesis.shape[2] > 1


@np.errstate(all="ignore")
def summarised(
    design: Design, whole: Estimates, draws: Draws, plan: Plan, acceleration: Floats | None = None
) -> Estimates:
    """``whole`` with the standard errors, intervals and p-values that ``draws`` give."""
    estimate, level = usable_estimate(whole), design.level
    counts = np.isfinite(draws.estimate[:, :1]).sum(axis=2)
    stated = stated_df(design, plan, len(set(whole.terms) - {TEST, *whole.estimate_only}))
    df = np.full(estimate.shape, np.inf if stated is None else stated[:, None])
    if draws.se is not None and whole.se is not None:
        errors = draws.estimate - estimate[..., None]
        ratios = np.clip(np.where(errors == 0, 0.0, errors / draws.se), -_LARGEST_T, _LARGEST_T)
        se, limits = whole.se, intervals.pivotal(np.sort(ratios), counts, level, estimate, whole.se)
    else:
        ordered = np.sort(draws.estimate)
        se = np.sqrt(np.nansum(_centred(ordered, counts) ** 2, axis=2) / (counts - 1))
        if plan.interval == "normal":
            lower, upper = wald_limits(estimate, se, level, df)
            limits = intervals.Interval(lower, upper, wald_p_value(estimate, se, df))
        elif plan.interval == "basic":
            limits = intervals.pivotal(ordered - estimate[..., None], counts, level, estimate, 1.0)
        elif acceleration is not None:
            limits = intervals.bca(ordered, counts, level, estimate, acceleration)
        else:
            limits = intervals.percentile(ordered, counts, level, np.zeros_like(estimate))
        whole = replace(whole, estimate_only=())
    result = replace(
        whole, se=se, lower=limits.lower, upper=limits.upper, p_value=limits.p_value, df=df
    )
    result = with_failures_counted(result, plan.bootstrap - counts[:, 0], plan.bootstrap)
    return result if draws.joint is None else _jointly(result, draws.joint, counts, df[:, 0], plan)


def with_failures_counted(fit: Estimates, failed: Integers, resamples: int) -> Estimates:
    too_many = "the fit failed in half or more of the bootstrap resamples"
    return replace(
        fit,
        diagnostics={**fit.diagnostics, "bootstrap_failures": failed.astype(float)},
        failures={**fit.failures, too_many: 2 * failed >= resamples},
        warnings={**fit.warnings, "bootstrap resamples that failed are left out": failed > 0},
    )


@np.errstate(all="ignore")
def share_beyond(draws: Floats, observed: Floats) -> Floats:
    """The share of the draws that exceed ``observed``. Ties, as few clusters give, count half."""
    gap, margin = draws - observed[..., None], 1e-9 * np.abs(observed[..., None])
    beyond = (gap > margin).sum(axis=-1) + (gap >= -margin).sum(axis=-1)
    return beyond / (2 * (~np.isnan(gap)).sum(axis=-1))


def _pairs(design: Design, fit: Fitter, plan: Plan, linear: Linear | None) -> Estimates:
    whole = fit(design)
    whole = replace(whole, failures={**whole.failures, **unit_failures(design)})
    if any_of(whole.failures, design.replicates).all():
        return whole
    if whole.estimate is None or (plan.interval == "t" and whole.se is None):
        lacking = "an estimate" if whole.estimate is None else "a standard error"
        reason = f"this bootstrap needs {lacking}, and there is none"
        return replace(whole, failures={reason: np.ones(design.replicates, dtype=bool)})
    draws = (
        linear.by_cluster_sums(design, whole, plan) if linear and linear.by_cluster_sums else None
    )
    if draws is None:
        record = recorder(fit, whole, plan)
        recorded = over_resamples(design, record, plan.bootstrap, purpose="bootstrap")
        draws = as_draws(recorded, whole, plan)
    if plan.interval != "bca":
        return summarised(design, whole, draws, plan)
    jackknife = over_jackknife(design, recorder(fit, whole, plan))[:, : len(whole.terms)]
    with np.errstate(all="ignore"):
        acceleration = intervals.acceleration(jackknife, design.shared(sampling_units).bounds)
    return summarised(design, whole, draws, plan, acceleration)


def _centred(draws: Floats, counts: Integers) -> Floats:
    return draws - (np.nansum(draws, axis=2) / counts)[:, :, None]


def _jointly(fit: Estimates, draws: Floats, counts: Integers, df: Floats, plan: Plan) -> Estimates:
    """Wald's test with the resamples' covariance; or, if studentised, with their critical value."""
    assert fit.hypothesis is not None
    hypothesis = fit.hypothesis.copy()
    if plan.interval == "t":
        resampled = np.moveaxis(draws, -1, 1).copy()
        resampled[:, :, 0] -= hypothesis[:, None, 0]
        return with_joint_p_value(fit, f_statistics(resampled))
    deviations = np.nan_to_num(_centred(draws[:, 0], counts))
    hypothesis[:, 1:] = deviations @ deviations.swapaxes(1, 2) / (counts - 1)[:, None]
    return with_joint_test(replace(fit, hypothesis=hypothesis), f_statistics(hypothesis), df)


def with_joint_p_value(fit: Estimates, resampled: Floats) -> Estimates:
    """From the F statistics of the resamples, as (replicate, resample)."""
    p_value = share_beyond(resampled, fit.diagnostics["test_f"])
    return replace(fit, p_value=np.repeat(p_value[:, None], len(fit.terms), axis=1))
