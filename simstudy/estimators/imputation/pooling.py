"""Multiple imputation around any method, pooled by Rubin's rules."""

from collections.abc import Callable

import numpy as np
from scipy.special import stdtrit

from simstudy.estimators.chained_equations import completed_variables
from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, failed_fit, gather
from simstudy.numerics.arrays import Floats


def pooled_over_imputations(
    design: Design, fit: Callable[[Design], Estimates], terms: tuple[str, ...], imputations: int
) -> Estimates:
    """``fit`` on ``imputations`` completed copies of each replicate, pooled.

    A replicate fails if the fit fails in any of its copies.
    """
    parts = []
    for replicate in range(design.replicates):
        copies = design.shared(_completed, replicate, imputations)
        if isinstance(copies, str):
            part = failed_fit(terms, copies, 1)
        else:
            part = pool(fit(copies), design.level, design.n - len(design.model.regressors))
        parts.append((np.array([replicate]), part))
    return gather(parts, design.replicates)


@np.errstate(all="ignore")
def pool(fits: Estimates, level: float, complete_df: int) -> Estimates:
    """Rubin's (1987) rules over the m rows of ``fits``, as a batch of one.

    The variance is T = W + (1 + 1/m)B, where W is the mean squared SE and B the variance of the
    estimates. Intervals use Student's t with Barnard and Rubin's (1999) degrees of freedom.
    Diagnostics are averaged; ``missing_information`` is the largest (1 + 1/m)B / T of any term.
    """
    assert fits.estimate is not None
    m = len(fits.estimate)
    estimate = fits.estimate.mean(axis=0, keepdims=True)
    diagnostics = {name: values.mean(keepdims=True) for name, values in fits.diagnostics.items()}
    inference: tuple[Floats | None, ...] = (None, None, None)
    if fits.se is not None:
        between = (1 + 1 / m) * fits.estimate.var(axis=0, ddof=1, keepdims=True)
        total = (fits.se**2).mean(axis=0) + between
        share = np.where(between > 0, between / total, 0.0)
        observed_df = (1 - share) * complete_df * (complete_df + 1) / (complete_df + 3)
        df = 1 / (share**2 / (m - 1) + 1 / observed_df)
        half_width = stdtrit(df, (1 + level) / 2) * np.sqrt(total)
        inference = np.sqrt(total), estimate - half_width, estimate + half_width
        diagnostics["missing_information"] = share.max(axis=1)
    se, lower, upper = inference
    return Estimates(
        fits.terms,
        estimate,
        se,
        lower,
        upper,
        diagnostics=diagnostics,
        failures={reason: np.array([mask.any()]) for reason, mask in fits.failures.items()},
        warnings={message: np.array([mask.any()]) for message, mask in fits.warnings.items()},
    )


def _completed(design: Design, replicate: int, imputations: int) -> Design | str:
    """One replicate's completed copies as a batch, or else why there are none."""
    source = design.source
    assert source is not None
    variables = {name: values[replicate] for name, values in source.variables.items()}
    for name, values in variables.items():
        if np.isinf(values).any():
            return f"'{name}' has an infinite value"
        if np.count_nonzero(~np.isnan(values)) <= len(design.model.columns):
            return f"'{name}' has too few observed values to impute from"
    rng = np.random.default_rng(design.seeds[replicate])
    seeds = rng.integers(2**64, size=imputations, dtype=np.uint64)
    filled = completed_variables(
        variables, source.categorical, design.columns[replicate], imputations, rng
    )
    return Design(design.model, np.ascontiguousarray(source.build(filled)), seeds, design.level)
