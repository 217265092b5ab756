"""The results of Python's libraries as mappings. None of the libraries is imported to tell."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.fitting.results.answers import PREDICT, MalformedError
from simstudy.fitting.results.tables import from_table
from simstudy.numerics.arrays import Floats
from simstudy.user_code.python.scipy_samples import Reversed
from simstudy.user_code.reach import WORD

Result = Mapping[Any, Any]

_SEVERAL = "the fit has several equations; return the estimates that you want"

NO_STANDARD_ERROR = "no standard error: "
"""How the warning begins, in fits.R too, for a fit that gives estimates alone."""


class ConvergenceWarning(UserWarning):
    """For a fit that says that it did not converge, but gives no warning itself."""


def as_mapping(result: Any, level: float) -> Result:
    if type(result) is dict:
        return result
    if isinstance(result, Reversed):
        return _reversed(as_mapping(result.result, level))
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
    """Of statsmodels or of linearmodels, which name their standard errors apart."""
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
