"""The answers of single replicates, joined into `Estimates` with what follows from them."""

from typing import NamedTuple

import numpy as np

from simstudy.estimators.estimates import QUANTITIES, TEST, Estimates, critical_values, wald_p_value
from simstudy.fitting.results.answers import Answer, terms_in
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.confidence_sets import covers


class Row(NamedTuple):
    answer: Answer
    failure: str | None = None
    warning: str | None = None


def estimates_of(rows: list[Row], terms: tuple[str, ...], level: float) -> Estimates:
    terms = terms or terms_in(row.answer for row in rows) or (TEST,)
    keys = dict.fromkeys(key for row in rows if not row.failure for key in row.answer)

    def column(key: tuple[str, str] | str) -> Floats:
        if key not in keys:
            return np.full(len(rows), np.nan)
        return np.array([np.nan if row.failure else row.answer.get(key, np.nan) for row in rows])

    given = {name: np.stack([column((name, t)) for t in terms], axis=1) for name in QUANTITIES}
    if not np.isnan(given["se"]).all():
        given = _with_wald(level=level, **given)
    known = {name: None if np.isnan(each).all() else each for name, each in given.items()}
    return Estimates(
        terms,
        **known,  # type: ignore[arg-type]
        diagnostics={key: column(key) for key in keys if isinstance(key, str)},
        failures=_masks([row.failure for row in rows]),
        warnings=_masks([row.warning for row in rows]),
    )


@np.errstate(all="ignore")
def _with_wald(
    estimate: Floats,
    se: Floats,
    lower: Floats,
    upper: Floats,
    p_value: Floats,
    df: Floats,
    level: float,
) -> dict[str, Floats]:
    """Whichever of the limits and the p-value is missing, from Student's t or the normal.

    A p-value must not contradict the function's own limits, which need not be Wald's. It then uses
    the standard error that puts the limit on the side of zero where the function put it.
    """
    df = np.where(np.isnan(df) & ~np.isnan(se), np.inf, df)
    used = np.where(df > 0, df, np.inf)
    critical, alpha = critical_values(level, used), round(1 - level, 12)
    has_limits, is_inside = ~np.isnan(lower), (lower < estimate) & (estimate < upper)
    implied = np.where(estimate > 0, estimate - lower, upper - estimate) / critical
    wald = wald_p_value(estimate, np.where(is_inside & ~np.isnan(se), implied, se), used)
    agreeing = np.where(
        covers(lower, upper, 0.0), np.maximum(wald, alpha), np.minimum(wald, np.nextafter(alpha, 0))
    )
    return {
        "estimate": estimate,
        "se": se,
        "lower": np.where(has_limits, lower, estimate - critical * se),
        "upper": np.where(has_limits, upper, estimate + critical * se),
        "p_value": np.where(np.isnan(p_value), np.where(has_limits, agreeing, wald), p_value),
        "df": df,
    }


def _masks(texts: list[str | None]) -> dict[str, Booleans]:
    distinct = filter(None, dict.fromkeys(texts))
    return {text: np.array([other == text for other in texts]) for text in distinct}
