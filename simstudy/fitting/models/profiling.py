"""The option ``interval: profile`` of a likelihood."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtrc

from simstudy.fitting.models.batch import ModelBatch
from simstudy.fitting.models.maximum import Maximiser
from simstudy.inference.estimates import Estimates, any_of, critical_value, with_tests
from simstudy.inference.profile import UNPROFILED, profile_limit
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.ascent import CONVERGED, LEVEL, RECEDING
from simstudy.numerics.models import Maxima, maximise

# A term is held by a steep quadratic penalty. Wherever it ends, that is a point of the profile.
_STEEPNESS = 100.0
# So far out, a bounded unknown is at its bound but for rounding.
_AT_A_BOUND = 40.0


def profiled(maximiser: Maximiser, batch: ModelBatch) -> Estimates:
    found = maximiser.search(batch)
    fit, to_terms = maximiser.estimates(batch, found), batch.data.to_terms
    assert fit.estimate is not None
    assert fit.se is not None
    count, units = len(found.theta), maximiser.units(batch)
    centre = (to_terms * found.theta[:, None]).sum(axis=2)
    is_bound = np.isnan(fit.se) & np.isfinite(fit.estimate)
    scales = np.where(is_bound, 1.0, fit.se / np.abs(batch.on_scale(centre)[1]))
    reach = np.where(np.isinf(batch.low) & np.isinf(batch.high), np.inf, _AT_A_BOUND)
    is_usable = ~any_of(fit.failures, count)[:, None] & np.isfinite(scales)

    def profile(term: int, last: Maxima, at: Integers, asked: Floats) -> tuple[Floats, Floats]:
        tether, most = np.zeros((count, len(fit.terms) + 1)), (reach / scales)[at, term]
        within = np.clip(asked, -most, most)
        tether[at, :-1] = to_terms[at, term] / scales[at, term, None]
        tether[at, -1] = (centre / scales)[at, term] + within
        again = Maxima.at(last.theta)
        maximise(
            maximiser.program, batch.data, at, units, batch.longest, again, _STEEPNESS * tether
        )
        gap = (tether[at, :-1] * again.theta[at]).sum(axis=1) - tether[at, -1]
        statistic = 2 * (found.value - again.value)[at] - (_STEEPNESS * gap) ** 2
        is_fitted = np.isin(again.status[at], (CONVERGED, RECEDING, LEVEL))
        is_regular = at[again.status[at] == CONVERGED]
        last.theta[is_regular] = again.theta[is_regular]
        return asked + gap, np.where(is_fitted, statistic, np.nan)

    limits, p_value = np.full((2, *centre.shape), np.nan), np.array(with_tests(fit).p_value)
    null = (batch.unbounded(np.zeros(centre.shape)) - centre) / scales
    for term in range(len(fit.terms)):
        at, z = np.flatnonzero(is_usable[:, term]), critical_value(batch.design.level)
        for limit, target in zip(limits, (-z, z), strict=True):
            held = partial(profile, term, Maxima.at(found.theta))
            limit[:, term] = profile_limit(held, at, count, target)
        # Zero on or beyond a bound is not for the chi-squared distribution, and keeps Wald's test.
        at, held = at[np.isfinite(null[at, term])], partial(profile, term, Maxima.at(found.theta))
        asked = null[at, term]
        for _ in range(3):
            reached, statistic = held(at, asked)
            asked = asked + null[at, term] - reached
        p_value[at, term] = chdtrc(1, np.maximum(statistic, 0))
    lower, upper = (batch.on_scale(centre + scales * each)[0] for each in limits)
    is_reversed = np.isinf(batch.low) & np.isfinite(batch.high)
    lower, upper = np.where(is_reversed, upper, lower), np.where(is_reversed, lower, upper)
    lacks = is_usable & (np.isnan(limits).any(axis=0) | (np.isnan(p_value) & ~is_bound))
    warnings = {**fit.warnings, UNPROFILED: lacks.any(axis=1)} if lacks.any() else fit.warnings
    return replace(fit, lower=lower, upper=upper, p_value=p_value, warnings=warnings)
