"""One-sided tests, and what a test without an estimate returns."""

from typing import Any, Literal

import numpy as np

from simstudy.estimators.estimates import TEST, Estimates
from simstudy.numerics.arrays import Floats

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


def tested(statistic: Floats, p_value: Floats, **others: Any) -> Estimates:
    return Estimates(
        (TEST,), None, p_value=p_value[:, None], diagnostics={"statistic": statistic}, **others
    )
