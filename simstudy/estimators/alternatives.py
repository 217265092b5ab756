"""One-sided tests, and what a test without an estimate returns."""

from typing import Any, Literal

import numpy as np

from simstudy.estimators.estimates import TEST, Estimates, wald_p_value
from simstudy.numerics.arrays import Booleans, Floats

Alternative = Literal["two_sided", "two.sided", "less", "greater"]

ONLY_A_TEST: dict[str, Any] = {
    "terms": lambda model: (TEST,),
    "ragged": True,
    **dict.fromkeys(("wald", "bootstrap", "impute"), False),
}
"""The traits of a method that has a p-value and no estimate."""


def is_one_sided(alternative: str) -> bool:
    return alternative in ("less", "greater")


def directed(two_sided: Floats, difference: Floats, alternative: str) -> Floats:
    """The p-value against ``alternative``, for a statistic with a symmetric distribution."""
    if not is_one_sided(alternative):
        return two_sided
    as_alleged = difference > 0 if alternative == "greater" else difference < 0
    return np.where(as_alleged, two_sided / 2, 1 - two_sided / 2)


def has_own_test(fit: Estimates) -> Booleans:
    """(replicate, term): the p-values that are not those of Wald's two-sided test of zero."""
    assert fit.p_value is not None
    if fit.estimate is None or fit.se is None or fit.df is None:
        return ~np.isnan(fit.p_value)
    wald = wald_p_value(fit.estimate, fit.se, fit.df)
    return ~np.isclose(fit.p_value, wald, rtol=1e-6, atol=1e-12) & ~np.isnan(fit.p_value)


def tested(statistic: Floats, p_value: Floats, **others: Any) -> Estimates:
    return Estimates(
        (TEST,), None, p_value=p_value[:, None], diagnostics={"statistic": statistic}, **others
    )
