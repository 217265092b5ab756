"""Profile intervals and likelihood-ratio p-values, from fits in which one term is held."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from simstudy.inference.design import Design, without_instruments
from simstudy.inference.estimates import Estimates, MissingInference, any_of, critical_value
from simstudy.numerics.arrays import Floats, Integers

Profile = Callable[[Integers, Floats], tuple[Floats, Floats]]
"""Holds a term of these replicates near so many standard errors from its estimate.

It gives where the term was held, and the likelihood-ratio statistic there, which is NaN if there
is no fit.
"""

UNPROFILED = MissingInference("a profile limit or p-value could not be found, so it is missing")
_MOST_FITS, _FARTHEST, _TOLERANCE = 60, 1e4, 1e-6


@np.errstate(all="ignore")
def profile_limit(profile: Profile, at: Integers, count: int, target: float) -> Floats:
    """Where the statistic's signed root is ``target``: ±inf if it is never, and NaN if unknown.

    That root is nearly linear in the term, so secants within a bracket find it in a few fits.
    """
    found, side, wanted = np.full(count, np.nan), np.sign(target), abs(target)
    inner, before, root_before = np.zeros((3, count))
    outer, trial = np.full(count, np.inf), np.full(count, wanted)
    for _ in range(_MOST_FITS):
        if not len(at):
            break
        held, statistic = profile(at, side * trial[at])
        root = np.sqrt(np.maximum(statistic, 0))
        held = np.where(np.isnan(root), trial[at], side * held)
        inner[at] = np.where(root < wanted, held, inner[at])
        outer[at] = np.where(root < wanted, outer[at], held)
        secant = held + (wanted - root) * (held - before[at]) / (root - root_before[at])
        is_found, is_open = np.abs(root - wanted) < _TOLERANCE, np.isinf(outer[at])
        is_endless = is_open & (held > _FARTHEST)
        found[at] = side * np.select([is_found, is_endless], [secant, np.inf], np.nan)
        found[at] = np.where(is_found & ~np.isfinite(secant), side * held, found[at])
        far = np.where(is_open, 3 * held, outer[at])
        otherwise = np.where(is_open, far, (inner[at] + far) / 2)
        # A fit may hold the term a little short of where it was asked to.
        trial[at] += np.where((inner[at] < secant) & (secant < far), secant, otherwise) - held
        before[at], root_before[at] = held, root
        at = at[~(is_found | is_endless)]
    return found


@np.errstate(all="ignore")
def by_offsets(design: Design, fit: Callable[[Design], Estimates]) -> Estimates:
    """A regression's fit, with the limits and p-values of fits that have a term in their offset.

    As in R, a deviance is divided by any ``dispersion`` of the whole fit.
    """
    whole, design = fit(design), without_instruments(design)
    estimate, se, names = whole.estimate, whole.se, design.model.exogenous
    if estimate is None or se is None:
        return whole
    dispersion = whole.diagnostics.get("dispersion", np.ones(design.replicates))

    def profile(term: int, at: Integers, held: Floats) -> tuple[Floats, Floats]:
        part, column = design.take(at), names.index(whole.terms[term])
        offset = (
            part.columns[:, [column]] * (estimate[at, term] + held * se[at, term])[:, None, None]
        )
        model = replace(part.model, exogenous=names[:column] + names[column + 1 :], offset=True)
        offset += 0.0 if part.offset is None else part.offset
        other = fit(
            replace(part, model=model, data=np.delete(part.columns, column, 1), offset=offset)
        )
        statistic = (_deviance(other) - _deviance(whole)[at]) / dispersion[at]
        return held, np.where(any_of(other.failures, len(at)), np.nan, statistic)

    found, z = np.full((3, *estimate.shape), np.nan), critical_value(design.level)
    at = np.flatnonzero(~any_of(whole.failures, design.replicates))
    for term in range(len(whole.terms) if len(at) else 0):
        for limit, target in zip(found, (-z, z), strict=False):
            held = profile_limit(partial(profile, term), at, design.replicates, target)
            limit[:, term] = estimate[:, term] + held * se[:, term]
        statistic = profile(term, at, -(estimate / se)[at, term])[1]
        found[2, at, term] = chdtrc(1, np.maximum(statistic, 0))
    lacks = np.isnan(found).any(axis=(0, 2)) & ~any_of(whole.failures, design.replicates)
    warnings = {**whole.warnings, UNPROFILED: lacks} if lacks.any() else whole.warnings
    return replace(whole, lower=found[0], upper=found[1], p_value=found[2], warnings=warnings)


def _deviance(fit: Estimates) -> Floats:
    if "log_likelihood" in fit.diagnostics:
        return -2 * fit.diagnostics["log_likelihood"]
    assert fit.variance is not None
    assert fit.variance.deviance is not None
    return fit.variance.deviance
