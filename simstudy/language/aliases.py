"""What users of R and NumPy type, and what this language calls it."""

from collections.abc import Iterable

from simstudy.errors import suggest

_LAWS_IN_R = {
    **{"norm": "normal", "unif": "uniform", "binom": "binomial", "pois": "poisson"},
    **{"exp": "exponential", "lnorm": "lognormal", "logis": "logistic"},
    **{name: name for name in ("gamma", "beta", "weibull", "t", "chisq", "f", "cauchy")},
    "nbinom": "negative_binomial",
}
_SPELLINGS = {
    "expit": "plogis invlogit inv_logit sigmoid",
    "logit": "qlogis",
    "log": "ln",
    "normal": "N gauss gaussian norm randn",
    "normal_cdf": "Phi",
    "uniform": "U unif rand random",
    "integers": "randint discrete_uniform",
    "chisq": "chi2 chisquare chi_squared",
    "t": "student student_t standard_t",
    "negative_binomial": "nbinom negbin",
    "mvnormal": "mvrnorm rmvnorm multivariate_normal mvn",
    "categorical": "multinomial rmultinom",
    "truncated(normal(mean, sd), low, high)": "truncnorm rtruncnorm",
    "shuffle(x) to permute, integers(low, high) or categorical(p) to draw with replacement, "
    "or assign(p) for arms of set sizes": "sample choice",
    "shuffle": "permute permutation",
    "assign": "complete_ra block_ra cluster_ra randomize randomise",
    "where": "ifelse if_else case_when if",
    "min": "pmin minimum",
    "max": "pmax maximum",
    "sd": "std stdev",
    "var": "variance",
    "mean": "avg average rowMeans",
    "sum": "rowSums",
    "cor": "corr corrcoef correlation",
    "quantile": "percentile",
    "trimmed_mean": "trim_mean",
    "ceil": "ceiling",
    "floor": "int",
    "atan": "arctan",
    "atanh": "arctanh",
    "log_gamma": "lgamma gammaln",
    "is_missing": "is.na isnan isna is_na",
    "count() for the rows, or count(w) for a list": "length len n nrow size",
    "subject()": "row_number seq_along",
    "index(k) for the list 1 to k, or subject() for the rows": "seq seq_len arange range",
    "w[g], which gives each row its entry of a list": "rep repeat",
    "lag": "shift L previous",
    "first(condition) for a position": "which which.max argmax match",
    "holm(p) or benjamini_hochberg(p)": "p.adjust",
    "sum(x, by=g, among=subject(by=g) == count(by=g))": "last",
    "exp(sum(log(x)))": "prod",
    "exp(log_gamma(x + 1))": "factorial",
    "mean(x, by=g), or per(g, x) for a draw": "ave tapply group_by groupby by",
    "mean(x, weights=w)": "weighted.mean weighted_mean",
    "sum(x > [a, b, c])": "cut findInterval digitize",
    "(x - mean(x)) / sd(x)": "scale zscore standardize",
    "[a, b]": "c",
    "[[a, b], [c, d]], exchangeable(k, rho) or autoregressive(k, rho)": "matrix toeplitz",
    "diagonal(x) or identity(k)": "diag eye",
    "inverse": "solve inv",
    "cholesky": "chol",
    "eigenvalues": "eigen eigvals eigvalsh",
    "determinant": "det",
    "crossproduct": "crossprod",
    "coefficients(fit)": "coef",
    "covariance(fit)": "vcov",
    "x^p": "pow power",
    "x % m": "mod",
}
_HERE = {
    **{f"r{short}": f"{law}, without the sample size" for short, law in _LAWS_IN_R.items()},
    **{
        f"{prefix}{short}": f"{law}_{kind}"
        for short, law in _LAWS_IN_R.items()
        for prefix, kind in {"p": "cdf", "q": "quantile", "d": "pdf"}.items()
    },
    **{typed: here for here, spellings in _SPELLINGS.items() for typed in spellings.split()},
}
_CONSTANTS = {
    **dict.fromkeys(["NA", "NaN", "nan", "None"], "missing"),
    **{"Inf": "inf", "TRUE": "true", "True": "true", "FALSE": "false", "False": "false"},
}


_KEYS = {
    **dict.fromkeys(["factors", "design", "conditions"], "grid"),
    **dict.fromkeys(["reps", "nsim", "iterations"], "replicates"),
    **dict.fromkeys(["units", "clusters", "groups", "panel"], "rows"),
    **dict.fromkeys(["filter", "subset", "where", "select"], "keep"),
    **dict.fromkeys(["constants", "params", "settings"], "parameters"),
    **dict.fromkeys(["performance", "metrics"], "measures"),
    **{"methods": "estimators", "truth": "estimands", "dgp": "data", "alpha": "level"},
}


def suggest_key(name: str, valid: list[str]) -> str:
    if name.lower() in ("n", "size", "sample_size") and "rows" in valid:
        return "; the sample size is n, under parameters or grid, and groups go under rows"
    meant = _KEYS.get(name.lower())
    return f"; did you mean '{meant}'?" if meant in valid else suggest(name, valid)


def suggest_function(name: str, valid: Iterable[str]) -> str:
    return f"; write {_HERE[name]}" if name in _HERE else suggest(name, valid)


def suggest_dotted(name: str) -> str:
    """A hint for a dotted name, such as ``np.log``, ``math.pi`` or ``is.na``."""
    module, _, rest = name.rpartition(".")
    if module in ("np", "numpy", "math", "np.random", "rng"):
        return f"; write {_HERE.get(rest) or _CONSTANTS.get(rest, rest)}"
    return suggest_function(name, ())


def suggest_name(name: str, valid: Iterable[str]) -> str:
    if "." in name:
        owner = name.partition(".")[0]
        is_attribute = f"; attribute access is not allowed on {owner}" * (
            owner in (valid := [*valid])
        )
        return suggest_dotted(name) or is_attribute or suggest(name, valid)
    if name == "n":
        return "; make it a factor or a parameter, or write count() for the number of rows"
    if name[-1:] in ("²", "³"):
        return f"; write {name[:-1]}^{'²³'.index(name[-1]) + 2}"
    return f"; write {_CONSTANTS[name]}" if name in _CONSTANTS else suggest(name, valid)
