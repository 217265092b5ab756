"""Multiple imputation by chained equations around any method, pooled by Rubin's rules."""

from collections.abc import Callable

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.imputation.options import Options


def pooled_over_imputations(
    design: Design,
    fit: Callable[[Design], Estimates],
    terms: tuple[str, ...],
    options: Options | int,
) -> Estimates:
    """``fit`` on completed copies of each replicate, pooled. ``options`` are the estimator's."""
    # Imported here to keep Numba off the paths that only read options.
    from simstudy.estimators.imputation import pooling

    count = options if isinstance(options, int) else options["impute"]
    return pooling.pooled_over_imputations(design, fit, terms, count)


def pool(fits: Estimates, level: float, complete_df: int) -> Estimates:
    from simstudy.estimators.imputation import pooling

    return pooling.pool(fits, level, complete_df)
