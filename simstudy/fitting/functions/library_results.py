"""The fitted models and coefficient tables of Python's and R's libraries, as mappings."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from simstudy.fitting.functions.answers import PREDICT, Reader, can_name_diagnostic, quantity_meant
from simstudy.inference.estimates import QUANTITIES
from simstudy.numerics.arrays import Floats
from simstudy.user_code.function import MalformedError
from simstudy.user_code.python.libraries import Reversed
from simstudy.user_code.reach import WORD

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
    """A (column, row) table as results. ``df`` is a guess, checked against the p-values.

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
    """The positions of the columns that may be diagnostics."""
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


Result = Mapping[Any, Any]

_SEVERAL = "the fit has several equations; return the estimates that you want"

NO_STANDARD_ERROR = "no standard error: "
"""The start of the warning, also in fits.R, for a fit that gives estimates alone."""


class ConvergenceWarning(UserWarning):
    """The warning for a fit that reports no convergence, but does not warn by itself."""


def python_mapping(result: Any, level: float) -> Result:
    """A Python result, such as a library's fit, test or table, as a mapping of quantities."""
    if type(result) is dict:
        return result
    if isinstance(result, Reversed):
        return _reversed(python_mapping(result.result, level))
    if _has_not_converged(result):
        warnings.warn("the fit did not converge", ConvergenceWarning, stacklevel=2)
    if isinstance(result, dict):
        return result
    libraries = _libraries(result)
    if hasattr(result, "conf_int") and hasattr(result, "params"):
        return _regression(result, level)
    if "statsmodels" in libraries and hasattr(getattr(result, "params", None), "items"):
        _warn_of_no_error(f"{type(result).__name__} has none")
        return {"estimate": result.params}
    if hasattr(result, "all_fitted_models"):
        raise MalformedError(_SEVERAL)
    if "pyfixest" in libraries and hasattr(result, "coef"):
        df = getattr(result, "_df_t", None)
        return _frame(result.tidy(alpha=1 - level), level, df=None if df is None else float(df))
    if "lifelines" in libraries:
        return _lifelines(result, level)
    if libraries & {"scipy", "statsmodels", "linearmodels"} and (test := _test(result, level)):
        return test
    if hasattr(result, "columns") and hasattr(result, "select_dtypes"):
        return _frame(result, level)
    if hasattr(result, "_asdict"):
        return result._asdict()
    if hasattr(result, "items"):
        return dict(result.items())
    hint = "; call its method fit" if hasattr(result, "fit") else ""
    raise MalformedError(f"expected a mapping with 'estimate', not {type(result).__name__}{hint}")


def _warn_of_no_error(cause: str) -> None:
    advice = "add `bootstrap`, or return one from a function of your own"
    warnings.warn(f"{NO_STANDARD_ERROR}{cause}; {advice}", stacklevel=2)


def _libraries(result: Any) -> set[str]:
    return {kind.__module__.partition(".")[0] for kind in type(result).__mro__}


def _has_not_converged(result: Any) -> bool:
    reported = getattr(result, "mle_retvals", None)
    flags = [getattr(result, name, True) for name in ("converged", "convergence")]
    flags.append(result.get("success") if type(result).__name__ == "OptimizeResult" else True)
    flags.append(reported.get("converged", True) if isinstance(reported, Mapping) else True)
    return any(isinstance(flag, bool | np.bool_) and not flag for flag in flags)


def _regression(result: Any, level: float) -> Result:
    """The results of a statsmodels or linearmodels fit, whose standard errors differ in name."""
    if np.ndim(result.params) != 1:
        raise MalformedError(_SEVERAL)
    is_linearmodels = hasattr(result, "std_errors")
    limits = np.asarray(result.conf_int(level if is_linearmodels else 1 - level))
    names = result.params.index if hasattr(result.params, "index") else result.model.exog_names
    if is_linearmodels:
        is_t = getattr(result, "debiased", getattr(result, "_debiased", False))
    else:
        is_t = getattr(result, "use_t", False)
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None)
    columns = {
        "estimate": result.params,
        "se": result.std_errors if is_linearmodels else result.bse,
        "lower": limits[:, 0],
        "upper": limits[:, 1],
        "p_value": result.pvalues,
        "df": np.full(len(names), df if is_t and df else math.inf, dtype=float),
    }
    found = {
        quantity: dict(zip(names, np.asarray(column).tolist(), strict=True))
        for quantity, column in columns.items()
    }
    # MixedLM holds its variances as multiples of the residual one, and so their errors and tests.
    for name in list(names)[result.k_fe :] if hasattr(result, "cov_re_unscaled") else ():
        variance = found["estimate"][name] * result.scale
        for quantity, values in found.items():
            values[name] = variance if quantity == "estimate" else None
    return found


def _frame(frame: Any, level: float, **options: Any) -> Result:
    if "term" in frame.columns:
        frame = frame.set_index("term")
    elif len(frame) == 1 and frame.index.dtype.kind == "i":
        return {name: column.iloc[0] for name, column in frame.items()}
    numbers = frame.select_dtypes("number")
    headings = [str(name) for name in numbers.columns]
    return from_table(numbers.to_numpy(float).T, headings, list(frame.index), level, **options)


def _lifelines(result: Any, level: float) -> Result:
    if hasattr(result, "test_statistic"):
        return {"p_value": result.p_value, "statistic": result.test_statistic}
    summary: Any = getattr(result, "summary", None)
    if not hasattr(summary, "index"):
        raise MalformedError(f"{type(result).__name__} has no coefficients")
    if summary.index.nlevels == 2:  # By parameter of the law, and then by covariate.
        main = getattr(result, "_primary_parameter_name", None)
        names = [name if part == main else f"{part}{name}" for part, name in summary.index]
        summary = summary.set_axis(names)
    return _frame(summary, level, with_limits=False)


def _test(result: Any, level: float) -> Result | None:
    """A test's p-value and statistic, and its estimate if it has one."""
    p_value = getattr(result, "pvalue", getattr(result, "pval", None))
    found = {
        "p_value": p_value,
        "statistic": getattr(result, "statistic", getattr(result, "stat", None)),
    }
    if hasattr(result, "slope"):
        return _line(result)
    if hasattr(result, "bootstrap_distribution"):
        raise MalformedError("SciPy's bootstrap keeps neither the estimate nor the level")
    if p_value is None:
        return None
    if getattr(result, "effect", None) is not None and np.size(result.effect) == 1:
        df = result.df_denom if getattr(result, "distribution", "") == "t" else math.inf
        return found | {"estimate": result.effect, "se": result.sd, "df": df}
    if hasattr(result, "_standard_error"):
        found |= {"estimate": result._estimate, "se": result._standard_error, "df": result.df}
    elif hasattr(result, "correlation") or hasattr(result, "proportion_ci"):
        found["estimate"] = result.statistic
    interval = getattr(result, "confidence_interval", getattr(result, "proportion_ci", None))
    if "estimate" in found and callable(interval):
        found["lower"], found["upper"] = interval(level)
    return found


def _line(result: Any) -> Result:
    if not hasattr(result, "stderr"):
        _warn_of_no_error("SciPy gives none for this slope")
        return {"estimate": result.slope}
    # The result has no count of its rows, but t² = df r² / (1 − r²).
    with np.errstate(all="ignore"):
        df = np.rint(
            np.square(np.divide(result.slope, result.stderr * result.rvalue))
            * (1 - result.rvalue**2)
        )
    known = {"estimate": result.slope, "se": result.stderr, "p_value": result.pvalue}
    return known | {"df": df if df > 0 else math.inf}


def _reversed(test: Result) -> Result:
    if "estimate" not in test:
        return test
    return {**test, "estimate": -test["estimate"], "lower": -test["upper"], "upper": -test["lower"]}


def predictions(result: Any, frame: Any) -> Floats:
    """A fit's prediction for each row, on the outcome's scale; NaN if a predictor is missing.

    That of a classifier is the probability of the second of its two classes.
    """
    frame, libraries = frame.reset_index(drop=True), _libraries(result)
    kind = type(result).__name__
    predict = result.get(PREDICT) if isinstance(result, Mapping) else getattr(result, PREDICT, None)
    if "lifelines" in libraries or kind.startswith("PHReg"):
        raise MalformedError(f"{kind} predicts no value of the outcome")
    if not callable(predict):
        raise MalformedError(f"{kind} has no function '{PREDICT}'")
    is_classifier = hasattr(result, "classes_") or kind.startswith(("Multinomial", "Ordered"))
    if hasattr(result, "classes_") and not (predict := getattr(result, "predict_proba", None)):
        raise MalformedError(f"{kind} gives no probabilities")
    rows = frame
    if hasattr(result, "feature_names_in_"):
        values = predict(rows := frame[list(result.feature_names_in_)].dropna())
    elif "sklearn" in libraries:
        raise MalformedError(f"{kind} does not know its columns' names; fit it to a DataFrame")
    elif "statsmodels" in libraries:
        values = _by_statsmodels(result, frame)
    elif "linearmodels" in libraries:
        values = predict(data=(rows := _for_linearmodels(result.model, frame)))
        rows = rows.set_index("row_")
    elif "pyfixest" in libraries:
        values = predict(newdata=frame, type="response")
    else:
        values = predict(frame)
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise MalformedError("its predictions are not numbers") from None
    if values.ndim == 2:
        if values.shape[1] != 1 + is_classifier:
            what = "classes, not two" if is_classifier else "columns, not one"
            raise MalformedError(f"it predicts {values.shape[1]} {what}")
        values = values[:, -1]
    if values.shape != (len(rows),):
        raise MalformedError("it does not predict one number for each row")
    found = np.full(len(frame), np.nan)
    found[rows.index] = values
    return found


def _by_statsmodels(result: Any, frame: Any) -> Any:
    model, options = result.model, {}
    # Unless it is told, statsmodels predicts new rows with no offset.
    for name, scale in ("offset", np.asarray), ("exposure", np.exp):
        if (used := getattr(model, name, None)) is not None and np.any(used):
            options[name] = frame[_column_of(scale(used), model.data, name)].to_numpy(float)
    if not hasattr(model, "formula"):
        frame = frame.assign(const=1.0)
        if not set(model.exog_names) <= set(frame):
            raise MalformedError("the fit does not know its columns' names; fit it by a formula")
        return result.predict(frame[model.exog_names], **options)
    rows = result.predict(frame).dropna().index if options else frame.index
    found = result.predict(frame.loc[rows], **{name: each[rows] for name, each in options.items()})
    return found.reindex(frame.index)


def _column_of(values: Floats, data: Any, option: str) -> str:
    """The name of the column that holds these values in the rows that were fitted."""
    if hasattr(data, "frame"):
        for name, column in data.frame.loc[data.row_labels].select_dtypes("number").items():
            if column.shape == values.shape and np.allclose(column, values, rtol=1e-12):
                return name
    raise MalformedError(f"to predict, the fit's {option} must be a column of its data")


def _for_linearmodels(model: Any, frame: Any) -> Any:
    """The rows that have all predictors, with the model's index, and their places as ``row_``."""
    if any(getattr(model, f"{name}_effects", False) for name in ("entity", "time", "other")):
        raise MalformedError("linearmodels predicts without the fixed effects")
    if not model.formula:
        raise MalformedError("the fit does not know its columns' names; fit it by a formula")
    words = WORD.findall(model.formula.partition("~")[2])
    rows = frame.assign(row_=frame.index).dropna(subset=[name for name in frame if name in words])
    if index := getattr(getattr(model.dependent, "index", None), "names", None):
        return rows.astype(dict.fromkeys(index[1:], int)).set_index(list(index), drop=False)
    return rows


_SHORT = {"df": "df", "est": "estimate"}


def r_mapping(value: list[Any], reader: Reader, level: float) -> Mapping[Any, Any]:
    """An R result as a mapping. ``value`` is named numbers, or a table with its labels and df."""
    if len(value) > 2:
        numbers, headings, rows, df, is_of_fit = value
        return from_table(
            numbers.reshape(len(headings), len(rows)),
            headings,
            rows,
            level,
            df=None if df is None or not df[0] > 0 else float(df[0]),
            with_limits=not is_of_fit[0],
        )
    numbers, names = value[0].tolist(), tuple(value[1])
    meanings = None if reader.returns else _meanings(names)
    if meanings is None:
        if len(numbers) == 1 and not reader.returns and not reader.are_coefficients(names):
            return {reader.bare: numbers[0]}
        if not names:
            raise MalformedError("its numbers have no names, such as estimate and se")
        return dict(zip(names, numbers, strict=True))
    result: dict[str, Any] = {}
    for (key, term), number in zip(meanings, numbers, strict=True):
        if term is None:
            result[key] = number
        else:
            result.setdefault(key, {})[term] = number
    if len(reader.terms) == 1:  # In c(estimate = coef(fit)[2]), the term's name is an accident.
        result |= {
            k: next(iter(v.values())) for k, v in result.items() if type(v) is dict and len(v) == 1
        }
    return result


@lru_cache(maxsize=256)
def _meanings(names: tuple[str, ...]) -> list[tuple[str, str | None]] | None:
    """Each name's quantity and term, as R joins them in ``se.X``; None if it has no quantity."""
    found = [_split(name) for name in names]
    whole = {key for key, term in found if term is None}
    # Beside se itself, se.naive and SE are diagnostics.
    meanings = [
        (name, None) if key in (names if term is None else whole) else (key, term)
        for name, (key, term) in zip(names, found, strict=True)
    ]
    return meanings if any(key in QUANTITIES for key, _ in meanings) else None


def _split(name: str) -> tuple[str, str | None]:
    for end in (len(name), *(at for at in range(len(name) - 1, 0, -1) if name[at] == ".")):
        head = name[:end]
        if quantity := _SHORT.get(head) or quantity_meant(head):
            return quantity, name[end + 1 :] or None
    return name, None
