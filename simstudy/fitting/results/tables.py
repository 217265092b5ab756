"""Tables of coefficients, under the headings that R's and Python's libraries give them."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from simstudy.fitting.results.answers import MalformedError
from simstudy.numerics.arrays import Floats

_HEADINGS = {
    "estimate": ("estimate", "coef", "coefficients?", "value", "parameter", "est", "beta"),
    "se": ("robustse", "std(err|error)", "se", "secoef", "standarderror"),
    "df": ("df", "dof", "dfsatt"),
    "p_value": ("p", "pval(ue)?", "pr?>.*", "pr(chi|chisq|f)", "psatt"),
    "lower": ("lower", "conflow", "cilower", "lowerci"),
    "upper": ("upper", "confhigh", "ciupper", "upperci"),
    "normal": ("z", "zval(ue)?", "robustz", "chisq", "wald", "pr?>z"),
}
"""Patterns for a heading without its punctuation, the preferred one first."""


def from_table(
    values: Floats,
    headings: Sequence[str],
    rows: Sequence[Any],
    level: float,
    *,
    df: float | None = None,
    with_limits: bool = True,
) -> dict[str, Any]:
    """``values`` is (column, row). ``df`` is a guess, to be checked against the p-values.

    A fit's summary has limits at a level of its own, so those are not taken ``with_limits``.
    """
    places = _places(tuple(headings), level)
    columns = {quantity: values[at].tolist() for quantity, at in places.items()}
    is_normal = columns.pop("normal", None) is not None
    if not with_limits or not {"lower", "upper"} <= columns.keys():
        columns = {key: each for key, each in columns.items() if key not in ("lower", "upper")}
    if not columns.keys() & {"estimate", "lower", "p_value"}:
        raise MalformedError(f"no column holds estimates or p-values: {', '.join(headings):.200}")
    if is_normal or "se" not in columns:  # Any degrees of freedom are then a chi-squared test's.
        columns.pop("df", None)
    elif "df" not in columns and {"estimate", "p_value"} <= columns.keys():
        each_row = zip(columns["estimate"], columns["se"], columns["p_value"], strict=True)
        columns["df"] = [_df_behind(*test, df) for test in each_row]
    result = {key: dict(zip(rows, each, strict=True)) for key, each in columns.items()}
    if result.keys() == {"p_value"}:  # An analysis of variance has a row for the residuals.
        tests = {row: p for row, p in result["p_value"].items() if not math.isnan(p)}
        compares_two_models = len(tests) == 1 and str(next(iter(tests))).isdigit()
        return {"p_value": next(iter(tests.values())) if compares_two_models else tests}
    return result


@lru_cache(maxsize=64)
def _places(headings: tuple[str, ...], level: float) -> dict[str, int]:
    plain = [re.sub(r"[^a-z0-9>]", "", heading.lower()) for heading in headings]
    tails = {"lower": 50 * (1 - level), "upper": 50 * (1 + level)}
    places = {}
    for quantity, patterns in _HEADINGS.items():
        found = [at for p in patterns for at, name in enumerate(plain) if re.fullmatch(p, name)]
        if quantity in tails:
            percent = f"{tails[quantity]:.3g}%"
            found += [at for at, name in enumerate(headings) if name.replace(" ", "") == percent]
        if found:
            places[quantity] = found[0]
    return places


def _df_behind(estimate: float, se: float, p_value: float, guess: float | None) -> float:
    """Those of the t test that gives this p-value; infinite if there is none."""
    from scipy.special import stdtr, stdtridf

    if not se > 0:
        return guess or math.inf
    t = -abs(estimate / se)
    for df in filter(None, (guess, math.inf)):
        if math.isclose(2 * stdtr(df, t), p_value, rel_tol=1e-8, abs_tol=1e-15):
            return df
    df = float(stdtridf(p_value / 2, t))
    if not (np.isfinite(df) and 0 < df < 1e7):
        return math.inf
    return float(round(df)) if math.isclose(df, round(df), rel_tol=1e-6) else df
