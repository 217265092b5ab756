"""What users of R and NumPy type, and what it is called here. Spelling alone would mislead."""

from collections.abc import Iterable

from simstudy.errors import suggest

_HERE = {
    **{"plogis": "expit", "invlogit": "expit", "sigmoid": "expit", "qlogis": "logit"},
    **{"pnorm": "normal_cdf", "qnorm": "normal_quantile", "dnorm": "normal_pdf", "ln": "log"},
    **{"rnorm": "normal", "runif": "uniform", "rbinom": "binomial", "rpois": "poisson"},
    **{"rexp": "exponential", "rgamma": "gamma", "rbeta": "beta", "rweibull": "weibull"},
    **{"rlnorm": "lognormal", "rlogis": "logistic", "rt": "t", "rchisq": "chisq", "N": "normal"},
    **{"mvrnorm": "mvnormal", "rmvnorm": "mvnormal", "multivariate_normal": "mvnormal"},
    **{"ifelse": "where", "pmin": "min", "pmax": "max", "std": "sd", "ceiling": "ceil"},
    **{"c": "[a, b]", "seq_len": "index", "scale": "(x - mean(x)) / sd(x)", "pow": "x^p"},
}
_CONSTANTS = {
    **dict.fromkeys(["NA", "NaN", "nan", "None"], "missing"),
    **{"Inf": "inf", "TRUE": "true", "True": "true", "FALSE": "false", "False": "false"},
}


_KEYS = {
    **dict.fromkeys(["factors", "design", "conditions"], "grid"),
    **dict.fromkeys(["reps", "nsim", "iterations"], "replicates"),
    **{"methods": "estimators", "truth": "estimands", "dgp": "data", "alpha": "level"},
}


def suggest_key(name: str, valid: list[str]) -> str:
    meant = _KEYS.get(name.lower())
    return f"; did you mean '{meant}'?" if meant in valid else suggest(name, valid)


def suggest_function(name: str, valid: Iterable[str]) -> str:
    if name not in _HERE:
        return suggest(name, valid)
    draws = name.startswith("r")
    return f"; write {_HERE[name]}" + (", without the sample size" if draws else "")


def suggest_name(name: str, valid: Iterable[str]) -> str:
    if name[-1] in "²³":
        return f"; write {name[:-1]}^{'²³'.index(name[-1]) + 2}"
    return f"; write {_CONSTANTS[name]}" if name in _CONSTANTS else suggest(name, valid)
