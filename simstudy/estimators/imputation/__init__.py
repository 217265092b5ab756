"""Multiple imputation by chained equations around any method, pooled by Rubin's rules."""

from collections.abc import Callable

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.imputation.options import Options, Request


def pooled_over_imputations(
    design: Design,
    fit: Callable[[Design], Estimates],
    terms: tuple[str, ...],
    options: Options,
    *,
    linear: bool = True,
) -> Estimates:
    """``fit`` on completed copies of each replicate, pooled. ``options`` are the estimator's.

    ``linear`` says that the method takes any number as an outcome. A replicate fails if the fit
    fails in any of its copies.
    """
    # Imported here to keep Numba off the paths that only read options.
    from simstudy.estimators.imputation.copies import fit_copies

    return fit_copies(design, fit, terms, Request.of(options, linear), options)
