"""The results of Python's libraries as mappings. None of the libraries is imported to tell."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy.fitting.results.answers import MalformedError
from simstudy.fitting.results.tables import from_table
from simstudy.user_code.python.libraries import Reversed

Result = Mapping[Any, Any]


class ConvergenceWarning(UserWarning):
    """For a fit that says that it did not converge, but gives no warning itself."""


def as_mapping(result: Any, level: float) -> Result:
    if isinstance(result, dict):
        return result
    if isinstance(result, Reversed):
        return _reversed(as_mapping(result.result, level))
    if _has_not_converged(result):
        warnings.warn("the fit did not converge", ConvergenceWarning, stacklevel=2)
    libraries = {kind.__module__.partition(".")[0] for kind in type(result).__mro__}
    if hasattr(result, "conf_int") and hasattr(result, "params"):
        return _regression(result, level)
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


def _has_not_converged(result: Any) -> bool:
    reported = getattr(result, "mle_retvals", None)
    flags = [getattr(result, name, True) for name in ("converged", "convergence")]
    flags.append(reported.get("converged", True) if isinstance(reported, Mapping) else True)
    return any(isinstance(flag, bool | np.bool_) and not flag for flag in flags)


def _regression(result: Any, level: float) -> Result:
    """Of statsmodels or of linearmodels, which name their standard errors apart."""
    if np.ndim(result.params) != 1:
        raise MalformedError("the fit has several equations; return the estimates that you want")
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
