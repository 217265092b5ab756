"""Tables of coefficients, under the headings that R's and Python's libraries give them."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from simstudy.fitting.results.answers import MalformedError, can_name_diagnostic, quantity_meant
from simstudy.numerics.arrays import Floats

_HEADINGS = {
    "estimate": ("estimate", "coef", "coefficients?", "value", "parameter", "est(std)?", "beta"),
    "se": ("(robust|san)se", "std(err|error)", "se", "secoef", "standarderror"),
    "df": ("df", "dof", "dfsatt"),
    "p_value": ("p", "pval(ue)?", "pr?>.*", "pr(chi|chisq|f)", "psatt"),
    "lower": ("lower", "conflow", "cilower", "lowerci"),
    "upper": ("upper", "confhigh", "ciupper", "upperci"),
    "normal": ("z", "zval(ue)?", "robustz", "chisq", "wald", "pr?>z"),
}
"""Patterns for a heading without its punctuation, the preferred one first."""
_MOST_DF = 1e7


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

    A fit's summary has limits at a level of its own, so those are not taken ``with_limits``. In
    other tables, a further column that has one value in all rows is a diagnostic.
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
        columns["df"] = _df_shown(columns, df)
    result: dict[str, Any] = {
        key: dict(zip(rows, each, strict=True)) for key, each in columns.items()
    }
    if result.keys() == {"p_value"}:  # An analysis of variance has a row for the residuals.
        tests = {row: p for row, p in result["p_value"].items() if not math.isnan(p)}
        if len(tests) == 1 and str(next(iter(tests))).isdigit():  # It compares two models.
            return {"p_value": next(iter(tests.values()))}
        result = {"p_value": tests}
    elif with_limits:
        for at in _other_columns(tuple(headings), level):
            if len(set(values[at].tolist())) == 1:
                result[headings[at]] = float(values[at][0])
    if len(set(rows)) < len(rows):
        for row in (row for row, count in Counter(rows).items() if count > 1):
            for key in columns:
                result[key][row] = MalformedError(f"the table has several rows for '{row}'")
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


@lru_cache(maxsize=64)
def _other_columns(headings: tuple[str, ...], level: float) -> list[int]:
    """The places of those that may be diagnostics."""
    taken = _places(headings, level).values()
    return [
        at
        for at, name in enumerate(headings)
        if at not in taken
        and can_name_diagnostic(name)
        and name != "df"
        and not quantity_meant(name)
    ]


def _df_shown(columns: Mapping[str, list[float]], guess: float | None) -> list[float]:
    """For each row, the degrees of freedom of the t test that its p-value is of; or infinity.

    Nearly any p-value is that of some t test, also one that was adjusted or is of another test. So
    they must be the fit's own, a whole number, or the same for two rows.
    """
    from scipy.special import stdtr, stdtridf

    def gives(df: float, t: float, p_value: float, margin: float = 0) -> bool:
        return math.isclose(2 * stdtr(df, t), p_value, rel_tol=1e-9, abs_tol=margin)

    def shown(t: float, p_value: float) -> float:
        if math.isnan(t):
            return guess or math.inf
        for df in filter(None, (guess, math.inf)):
            # A p-value that was worked out as 1 - F(t) has lost its last digits.
            if gives(df, t, p_value, 1e-15 if df == guess else 0):
                return df
        df = float(stdtridf(p_value / 2, t))
        if not 0.5 < df < _MOST_DF:
            return math.inf
        if gives(round(df), t, p_value, min(1e-15, 1e-6 * p_value)):
            return float(round(df))
        others = (each for each in tests if not math.isclose(each[0], t) and 0 < each[1] < 1)
        return df if any(gives(df, *each) for each in others) else math.inf

    each_row = zip(columns["estimate"], columns["se"], columns["p_value"], strict=True)
    tests = [(-abs(b / se) if se > 0 else math.nan, p_value) for b, se, p_value in each_row]
    return [shown(*test) for test in tests]
