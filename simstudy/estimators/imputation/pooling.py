"""One result from the fits to a data set's completed copies."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, fdtrc

from simstudy.estimators.alternatives import directed, has_own_test, is_one_sided
from simstudy.estimators.estimates import TEST, Estimates, wald_limits, wald_p_value
from simstudy.estimators.imputation.options import Options
from simstudy.numerics.arrays import Booleans, Floats


@np.errstate(all="ignore")
def pool(
    fits: Estimates, m: int, level: float, options: Options, *, keeps_own_tests: bool = False
) -> Estimates:
    """Rubin's (1987) rules over each ``m`` consecutive rows of ``fits``.

    The variance is T = W + (1 + 1/m)B, where W is the mean squared SE and B the variance of the
    estimates. Intervals use Student's t with Barnard and Rubin's (1999) degrees of freedom.
    Diagnostics are averaged; ``missing_information`` is the largest (1 + 1/m)B / T of any term.
    A single copy is analysed as if its values had been observed.

    The p-value is Wald's, for the ``mu`` and ``alternative`` among the ``options``. Any other test
    is pooled from its p-values. That includes, if it ``keeps_own_tests``, whichever p-values are
    not those of Wald's test of zero.
    """
    if m == 1:
        return replace(fits, draws={})

    def by_copy(values: np.ndarray) -> np.ndarray:
        # With the copies last, each replicate is summed in the same order in any batch.
        return np.ascontiguousarray(np.moveaxis(values.reshape(-1, m, *values.shape[1:]), 1, -1))

    def in_any(masks: Mapping[str, Booleans]) -> dict[str, Booleans]:
        return {text: by_copy(mask).max(axis=-1) for text, mask in masks.items()}

    diagnostics = {name: by_copy(values).mean(axis=-1) for name, values in fits.diagnostics.items()}
    estimate = None if fits.estimate is None else by_copy(fits.estimate).mean(axis=-1)
    se = lower = upper = df = p_value = None
    if estimate is not None and fits.estimate is not None and fits.se is not None:
        between = (1 + 1 / m) * by_copy(fits.estimate).var(axis=-1, ddof=1)
        total = by_copy(fits.se**2).mean(axis=-1) + between
        share = np.where(between > 0, between / total, 0.0)
        complete = np.inf if fits.df is None else by_copy(fits.df).mean(axis=-1)
        observed = (1 - share) * complete * (1 - 2 / (complete + 3))
        se, df = np.sqrt(total), 1 / (share**2 / (m - 1) + 1 / observed)
        lower, upper = wald_limits(estimate, se, level, df)
        diagnostics["missing_information"] = np.fmax.reduce(share, axis=1)
    joint = options.get("test") and TEST not in fits.terms
    if fits.p_value is not None and (se is None or joint or options.get("permutations")):
        tested = diagnostics.get("test_df", np.ones(1))[:, None]
        p_value = _combined_p_value(by_copy(fits.p_value), tested)
    elif estimate is not None and se is not None and df is not None:
        if options.get("test"):
            at = [fits.terms.index(TEST)] * len(fits.terms)
            p_value = wald_p_value(estimate[:, at], se[:, at], df[:, at])
        elif options.get("mu") or is_one_sided(options.get("alternative", "")):
            shift, alternative = estimate - options.get("mu", 0), options.get("alternative", "")
            p_value = directed(wald_p_value(shift, se, df), shift, alternative)
            if is_one_sided(alternative):
                lower, upper = wald_limits(estimate, se, 2 * level - 1, df)
                unbounded = lower if alternative == "less" else upper
                unbounded[:] = -np.inf if alternative == "less" else np.inf
        elif keeps_own_tests and fits.p_value is not None:
            combined = _combined_p_value(by_copy(fits.p_value), np.ones((1, 1)))
            is_own = by_copy(has_own_test(fits)).max(axis=-1)
            p_value = np.where(is_own, combined, wald_p_value(estimate, se, df))
    return Estimates(
        fits.terms,
        estimate,
        se,
        lower,
        upper,
        p_value,
        diagnostics=diagnostics,
        failures=in_any(fits.failures),
        warnings=in_any(fits.warnings),
        df=df,
        estimate_only=fits.estimate_only,
    )


def _combined_p_value(p_values: Floats, k: Floats) -> Floats:
    """Li, Meng, Raghunathan and Rubin's (1991) D₂, from the χ² on k degrees of each p-value."""
    m = p_values.shape[-1]
    statistics = chdtri(k[..., None], np.maximum(p_values, 1e-300))
    increase = np.maximum((1 + 1 / m) * np.sqrt(statistics).var(axis=-1, ddof=1), 0)
    pooled = (statistics.mean(axis=-1) / k - (m + 1) / (m - 1) * increase) / (1 + increase)
    denominator = np.minimum(k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, 1e8)
    return fdtrc(k, denominator, np.maximum(pooled, 0))
