"""The bootstrap around any method that gives a point estimate, with its intervals and p-values."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from simstudy.inference.design import Design
from simstudy.inference.estimates import (
    TEST,
    Estimates,
    any_of,
    gather,
    has_own_test,
    wald_limits,
    wald_p_value,
)
from simstudy.inference.options import Fitter, InferencePlan
from simstudy.inference.resampling import (
    Statistic,
    over_jackknife,
    over_resamples,
    sampling_units,
    unit_failures,
)
from simstudy.inference.wald import f_statistics, stated_df, with_joint_test, with_one_p_value
from simstudy.numerics.arrays import Floats, Integers

# Bootstrap intervals, each with the p-value of the test that rejects where it excludes zero.
#
# ``ordered`` is (replicate, term, resample), sorted, with any NaN last; ``counts`` says how many
# are not NaN. The quantile at p is the (B + 1)p-th of B values, interpolated between neighbours.


class Interval(NamedTuple):
    """The limits and the p-value of a bootstrap interval, each (replicate, term)."""

    lower: Floats
    upper: Floats
    p_value: Floats


def percentile(ordered: Floats, counts: Integers, level: float, null: Floats) -> Interval:
    below, above = _tails(ordered, counts, null)
    return Interval(
        _quantile(ordered, counts, (1 - level) / 2),
        _quantile(ordered, counts, (1 + level) / 2),
        _two_sided(below, above),
    )


def pivotal(
    ordered: Floats, counts: Integers, level: float, estimate: Floats, scale: Floats | float
) -> Interval:
    """The basic and studentised intervals, from draws of (resampled − estimate) / scale."""
    observed = np.where(estimate == 0, 0.0, estimate / scale)
    low, high, p_value = percentile(ordered, counts, level, observed)
    return Interval(estimate - high * scale, estimate - low * scale, p_value)


def bca(
    ordered: Floats, counts: Integers, level: float, estimate: Floats, acceleration: Floats
) -> Interval:
    """Efron's (1987) bias-corrected and accelerated interval. Ties with the estimate count half."""
    less = (ordered < estimate[..., None]).sum(axis=2) + (ordered <= estimate[..., None]).sum(
        axis=2
    )
    bias = ndtri(less / (2 * counts))
    bias = np.where(np.isfinite(bias), bias, np.nan)

    def limit(probability: float) -> Floats:
        z = bias + ndtri(probability)
        moved = ndtr(bias + z / np.maximum(1 - acceleration * z, 0))
        return _quantile(ordered, counts, np.nan_to_num(moved)) + 0 * moved

    def nominal(share: Floats) -> Floats:
        """The normal deviate whose limit is the quantile at ``share``."""
        z = ndtri(share) - bias
        return np.where(np.isinf(z), z, z / np.maximum(1 + acceleration * z, 0)) - bias

    below, above = _tails(ordered, counts, 0 * estimate)
    p_value = _two_sided(ndtr(nominal(below)), ndtr(-nominal(1 - above)))
    return Interval(limit((1 - level) / 2), limit((1 + level) / 2), p_value)


def bca_acceleration(jackknife: Floats, bounds: Integers) -> Floats:
    """The BCa acceleration, from the jackknife's estimates, in blocks with these ``bounds``."""
    is_known = np.isfinite(jackknife)
    jackknife = np.where(is_known, jackknife - np.fmin.reduce(jackknife, 2, keepdims=True), 0.0)
    units = np.arange(jackknife.shape[2])
    blocks = np.array([own[1:-1].searchsorted(units, side="right") for own in bounds])[:, None]

    def by_block(values: Floats) -> Floats:
        running = np.pad(values.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
        totals = np.diff(np.take_along_axis(running, bounds[:, None], axis=2), axis=2)
        return np.take_along_axis(totals, blocks, axis=2)

    sizes = by_block(is_known * 1.0)
    influence = np.where(is_known, (by_block(jackknife) / sizes - jackknife) * (1 - 1 / sizes), 0)
    squares, cubes = ((influence**power).cumsum(axis=2)[..., -1] for power in (2, 3))
    return np.where(squares > 0, cubes / (6 * squares**1.5), 0.0)


def _quantile(ordered: Floats, counts: Integers, probability: Floats | float) -> Floats:
    last = np.maximum(counts - 1, 0)
    rank = np.clip((counts + 1) * probability - 1, 0, last)
    below = rank.astype(np.int64)
    low, high = _at(ordered, below), _at(ordered, np.minimum(below + 1, last))
    return low + (rank - below) * (high - low)


def _tails(ordered: Floats, counts: Integers, value: Floats) -> tuple[Floats, Floats]:
    """The greatest p whose quantile is not above ``value``, and 1 − the least that is not below.

    Neither is less than 1/(B + 1), which is as far as B resamples can tell.
    """

    def share(rank: Integers) -> Floats:
        low, high = (_at(ordered, np.clip(at, 0, ordered.shape[2] - 1)) for at in (rank - 1, rank))
        between = (rank + (value - low) / (high - low)) / (counts + 1)
        return np.where(rank == 0, 0.0, np.where(rank >= counts, 1.0, between))

    at_most, less = ((test(ordered, value[..., None])).sum(2) for test in (np.less_equal, np.less))
    least = 1 / (counts + 1)
    return np.maximum(share(at_most), least), np.maximum(1 - share(less), least)


def _at(ordered: Floats, index: Integers) -> Floats:
    return np.take_along_axis(ordered, index[:, :, None], axis=2)[:, :, 0]


def _two_sided(below: Floats, above: Floats) -> Floats:
    return np.minimum(2 * np.minimum(below, above), 1)


_MOST_HELD = 200_000
_LARGEST_T = 1e100


class Draws(NamedTuple):
    """The results of each resample, on the last axis. NaN is what a resample did not give.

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


def bootstrapped(
    design: Design,
    *,
    fit: Fitter,
    plan: InferencePlan,
    terms: Collection[str] = (),
    quick_draws: Callable[[Design, Estimates, InferencePlan], Draws | None] | None = None,
    keeps_own_tests: bool = False,
    kept: dict[int, Floats] | None = None,
) -> Estimates:
    """``fit``'s estimate, with the standard error, interval and p-value of its resamples.

    Resamples in which the fit fails are left out, with a warning, and counted in the diagnostic
    ``bootstrap_failures``. A replicate fails unless more than half of its resamples succeed.

    Parameters
    ----------
    terms
        Those whose absence from a resample counts as its failure; by default, all.
    quick_draws
        Gives the same draws without refitting, or None where it cannot.
    keeps_own_tests
        A p-value stays as it is unless it is that of Wald's test of zero.
    kept
        Receives each replicate's estimates, as (term, resample), under its seed.
    """

    def of_part(part: Design) -> Estimates:
        whole = fit(part)
        if plan.is_jackknife:
            result = _jackknife(part, whole, fit, plan, terms)
        else:
            result = _pairs(part, whole, fit, plan, terms, quick_draws, kept)
        if plan.test:
            return with_one_p_value(result)
        if keeps_own_tests and whole.p_value is not None and result.p_value is not None:
            p_value = np.where(has_own_test(whole), whole.p_value, result.p_value)
            return replace(result, p_value=p_value)
        return result

    return in_parts(design, of_part, plan.bootstrap or design.n)


def in_parts(batch: Any, fit: Callable[[Any], Estimates], copies: int) -> Estimates:
    """``fit`` on as many replicates at a time as keep the results of their copies small.

    ``batch`` is a design or a sample.
    """
    step, count = max(_MOST_HELD // copies, 1), len(batch.seeds)
    if count <= step:
        return fit(batch)
    parts = np.split(np.arange(count), range(step, count, step))
    return gather([(at, fit(batch.take(at))) for at in parts], count)


def recorder(fit: Fitter, whole: Estimates, plan: InferencePlan) -> Statistic:
    """A statistic that records what is needed of each resample, for `as_draws` to unpack."""
    shapes = {"estimate": len(whole.terms)}
    if plan.interval == "t":
        shapes["se"] = len(whole.terms)
    if whole.hypothesis is not None and is_joint(whole):
        shapes["hypothesis"] = whole.hypothesis[0].size
    has_se = np.array([term not in whole.estimate_only for term in whole.terms])

    def record(batch: Design) -> Floats:
        found = fit(batch)
        if found.terms != whole.terms or any(getattr(found, name) is None for name in shapes):
            return np.full((batch.replicates, sum(shapes.values())), np.nan)
        parts = {name: getattr(found, name).reshape(batch.replicates, -1) for name in shapes}
        is_known = np.isfinite(_estimate(found))
        if "se" in shapes:
            is_known &= np.isfinite(parts["se"]) | ~has_se
        if "hypothesis" in shapes and found.hypothesis is not None:
            is_known &= np.isfinite(found.hypothesis[:, 0]).all(axis=1, keepdims=True)
        return np.concatenate(
            [
                np.where(
                    is_known.any(1, keepdims=True) if name == "hypothesis" else is_known, x, np.nan
                )
                for name, x in parts.items()
            ],
            axis=1,
        )

    return record


def as_draws(recorded: Floats, whole: Estimates, plan: InferencePlan) -> Draws:
    k = len(whole.terms)
    se, rest = (recorded[:, k : 2 * k], 2 * k) if plan.interval == "t" else (None, k)
    if whole.hypothesis is None or not is_joint(whole):
        return Draws(recorded[:, :k], se)
    return Draws(recorded[:, :k], se, recorded[:, rest:].reshape(*whole.hypothesis.shape, -1))


def is_joint(fit: Estimates) -> bool:
    return fit.hypothesis is not None and fit.hypothesis.shape[2] > 1


@np.errstate(all="ignore")
def summarised(
    design: Design,
    whole: Estimates,
    draws: Draws,
    plan: InferencePlan,
    acceleration: Floats | None = None,
    terms: Collection[str] = (),
) -> Estimates:
    """``whole`` with the standard errors, intervals and p-values that ``draws`` give."""
    estimate, level = _estimate(whole), design.level
    counts = np.isfinite(draws.estimate).sum(axis=2)
    stated = stated_df(design, plan, len(set(whole.terms) - {TEST, *whole.estimate_only}))
    df = np.full(estimate.shape, np.inf if stated is None else stated[:, None])
    if draws.se is not None and whole.se is not None:
        errors = draws.estimate - estimate[..., None]
        ratios = np.clip(np.where(errors == 0, 0.0, errors / draws.se), -_LARGEST_T, _LARGEST_T)
        se, limits = whole.se, pivotal(np.sort(ratios), counts, level, estimate, whole.se)
    else:
        ordered = np.sort(draws.estimate)
        se = np.sqrt(np.nansum(_centred(ordered, counts) ** 2, axis=2) / (counts - 1))
        if plan.interval == "normal":
            lower, upper = wald_limits(estimate, se, level, df)
            limits = Interval(lower, upper, wald_p_value(estimate, se, df))
        elif plan.interval == "basic":
            limits = pivotal(ordered - estimate[..., None], counts, level, estimate, 1.0)
        elif acceleration is not None:
            limits = bca(ordered, counts, level, estimate, acceleration)
        else:
            limits = percentile(ordered, counts, level, np.zeros_like(estimate))
        whole = replace(whole, estimate_only=())
    lost, most = plan.bootstrap - counts, counts.max(axis=1, keepdims=True)
    is_known = np.isfinite(estimate) & (2 * lost < plan.bootstrap)
    se, lower, upper, p_value = (np.where(is_known, each, np.nan) for each in (se, *limits))
    result = replace(whole, se=se, lower=lower, upper=upper, p_value=p_value, df=df)
    counted = is_known & [not terms or term in terms for term in whole.terms]
    failed = np.where(counted, lost, plan.bootstrap - most).max(axis=1)
    result = with_failures_counted(result, failed, plan.bootstrap)
    return result if draws.joint is None else _jointly(result, draws.joint, most, df[:, 0], plan)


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
    """The share of the draws that exceed ``observed``. Ties, as few clusters give, count half.

    Beyond all the draws, ``observed`` ties with itself, so that no p-value is 0.
    """
    gap, margin = draws - observed[..., None], 1e-9 * np.abs(observed[..., None])
    beyond = (gap > margin).sum(axis=-1) + (gap >= -margin).sum(axis=-1)
    halves = 2 * (~np.isnan(gap)).sum(axis=-1)
    return np.clip(beyond / halves, 1 / (halves + 2), 1 - 1 / (halves + 2))


def _estimate(fit: Estimates) -> Floats:
    """The estimates, with NaN in a replicate that failed and for a term that is not finite."""
    assert fit.estimate is not None
    failed = any_of(fit.failures, len(fit.estimate))[:, None] | ~np.isfinite(fit.estimate)
    return np.where(failed, np.nan, fit.estimate)


def _pairs(
    design: Design,
    whole: Estimates,
    fit: Fitter,
    plan: InferencePlan,
    terms: Collection[str],
    quick_draws: Callable[[Design, Estimates, InferencePlan], Draws | None] | None,
    kept: dict[int, Floats] | None,
) -> Estimates:
    whole = replace(whole, failures={**whole.failures, **unit_failures(design)})
    if any_of(whole.failures, design.replicates).all():
        return whole
    if whole.estimate is None or (plan.interval == "t" and whole.se is None):
        lacking = "an estimate" if whole.estimate is None else "a standard error"
        reason = f"this bootstrap needs {lacking}, and there is none"
        return replace(whole, failures={reason: np.ones(design.replicates, dtype=bool)})
    record = recorder(fit, whole, plan)
    resampled = partial(over_resamples, statistic=record, count=plan.bootstrap, purpose="bootstrap")
    if (draws := quick_draws(design, whole, plan) if quick_draws else None) is None:
        draws = as_draws(resampled(design), whole, plan)
    else:  # Only a refit shows which terms a resample that lacks a column still has.
        is_partial = np.isnan(draws.estimate).any(axis=(1, 2)) | np.isnan(_estimate(whole)).any(1)
        if len(at := np.flatnonzero(is_partial & ~any_of(whole.failures, design.replicates))):
            again = as_draws(resampled(design.take(at)), whole, plan)
            for quick, refitted in zip(draws, again, strict=True):
                if quick is not None:
                    quick[at] = refitted
    acceleration = np.zeros(draws.estimate.shape[:2]) if plan.interval == "bc" else None
    if kept is not None:
        kept.update(zip(design.seeds.tolist(), draws.estimate, strict=True))
    if plan.interval == "bca":
        jackknife = over_jackknife(design, record)[:, : len(whole.terms)]
        with np.errstate(all="ignore"):
            acceleration = bca_acceleration(jackknife, design.shared(sampling_units).bounds)
    return summarised(design, whole, draws, plan, acceleration, terms)


@np.errstate(all="ignore")
def _jackknife(
    design: Design, whole: Estimates, fit: Fitter, plan: InferencePlan, terms: Collection[str]
) -> Estimates:
    """With G units, the variance is (G − 1)/G times the sum of squares about the fits' mean.

    Unlike a resample, a fit that fails cannot be left out, since it may be the one that matters.
    """
    failures: dict[str, Any] = {**whole.failures, **unit_failures(design)}
    if whole.estimate is None:
        failures["the jackknife needs an estimate, and there is none"] = design.counts >= 0
    if whole.estimate is None or any_of(failures, design.replicates).all():
        return replace(whole, failures=failures)
    units = design.shared(sampling_units).counts[:, None]
    draws = as_draws(over_jackknife(design, recorder(fit, whole, plan)), whole, plan)
    is_known = np.isfinite(draws.estimate).sum(axis=2) == units
    squares = np.nansum(_centred(draws.estimate, units) ** 2, axis=2)
    se = np.where(is_known, np.sqrt(squares * (units - 1) / units), np.nan)
    stated = stated_df(design, plan, len({*whole.terms} - {TEST, *whole.estimate_only}))
    df = np.full(se.shape, units - 1.0 if stated is None else stated[:, None])
    lacking = (
        ~is_known & np.isfinite(whole.estimate) & [not terms or x in terms for x in whole.terms]
    )
    unit = "row" if design.cluster is None else "cluster"
    failures[f"the jackknife's fit fails without some {unit}"] = lacking.any(axis=1)
    lower, upper = wald_limits(whole.estimate, se, design.level, df)
    found = replace(whole, se=se, lower=lower, upper=upper, df=df, failures=failures)
    found = replace(found, p_value=wald_p_value(whole.estimate, se, df), estimate_only=())
    if draws.joint is None:
        return found
    scale = ((units - 1) / np.sqrt(units))[..., None, None]
    return _jointly(found, draws.joint * scale, units, df[:, 0], plan)


def _centred(draws: Floats, counts: Integers) -> Floats:
    return draws - (np.nansum(draws, axis=2) / counts)[:, :, None]


def _jointly(
    fit: Estimates, draws: Floats, counts: Integers, df: Floats, plan: InferencePlan
) -> Estimates:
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
    """The fit with a joint p-value, from the (replicate, resample) F statistics."""
    p_value = share_beyond(resampled, fit.diagnostics["test_f"])
    return replace(fit, p_value=np.repeat(p_value[:, None], len(fit.terms), axis=1))
