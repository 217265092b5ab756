"""Calling a library's own function as an estimator, with the arguments that a formula gives."""

import ast
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest

_CORRELATIONS = ("pearsonr", "spearmanr", "spearmanrho", "kendalltau", "weightedtau")
_DIRECTED = ("pointbiserialr", "chatterjeexi", "somersd")
_X_FIRST = (*_DIRECTED, "linregress")
_DIFFERENCES = ("ttest_rel", "wilcoxon")
_LINES = ("theilslopes", "siegelslopes")
_PAIRS = (*_CORRELATIONS, *_X_FIRST, *_DIFFERENCES, *_LINES, "multiscale_graphcorr")
"""SciPy's functions of paired columns, whose signatures look like those of two samples."""
_SECOND_SAMPLES = ("y", "b", "data2", "v_values", "group2", "group_2")
_TABLES = ("table", "observed")


class Reversed(NamedTuple):
    """A test of the first sample minus the second, whose estimate is wanted the other way."""

    result: Any


def call_with_samples(
    function: Callable[..., Any],
    parameters: Sequence[inspect.Parameter],
    formula: str,
    data: Any,
    options: Mapping[str, Any],
) -> Any:
    """The function's result for the complete rows of ``Y ~ g`` or ``Y ~ 1``."""
    name = function.__name__
    outcome, _, other = (part.strip() for part in formula.partition("~"))
    columns = [outcome] if other == "1" else [outcome, other]
    for absent in (each for each in columns if each not in data):
        raise InputError(f"write the formula as Y ~ g or Y ~ 1, with no column '{absent}'")
    rows = data[columns].dropna()
    if name == "friedmanchisquare" and len(rows) < len(data):
        raise InputError(f"{name} matches rows by their order, so no value may be missing")
    if other == "1":
        arguments = _one_sample(name, parameters[0].name, rows[outcome])
    elif name in _PAIRS:
        if name in _DIFFERENCES:
            _check_pairs(name, rows[outcome], rows[other])
        arguments = [rows[each].to_numpy() for each in columns[:: -1 if name in _X_FIRST else 1]]
    elif parameters[0].name in _TABLES:
        # The exact tests of two proportions take a column for each group.
        counts = rows.groupby(columns, observed=True).size()
        arguments = [counts.unstack(fill_value=0).to_numpy()]
    else:
        arguments = _by_level(name, parameters, rows[outcome], rows[other])
    result = function(*arguments, **options)
    if name in (*_CORRELATIONS, *_DIRECTED) and not hasattr(result, "correlation"):
        result.correlation = result.statistic
    return Reversed(result) if name == "ttest_ind" else result


def _one_sample(name: str, first: str, values: Any) -> list[Any]:
    if first in _TABLES:
        raise InputError(f"{name} takes a table of two variables; write the formula as Y ~ g")
    if name != "binomtest":
        return [values.to_numpy()]
    if not values.isin([0, 1]).all():
        raise InputError(f"{name} needs an outcome of 0 and 1")
    return [int(values.sum()), len(values)]


def _check_pairs(name: str, outcome: Any, other: Any) -> None:
    """Refuse data in long form, where each outcome would be paired with its occasion's code."""
    advice = f"{name} pairs {outcome.name} with {other.name} in each row, as in after ~ before"
    if other.dtype.kind not in "fiub":
        raise InputError(f"{advice}, and {other.name} is not a number")
    counts = other.value_counts()
    are_codes = len(counts) == 2 or (len(counts) > 2 and counts.min() == counts.max() > 2)
    if are_codes and outcome.nunique() > 2 * len(counts):
        warnings.warn(f"{advice}, but {other.name} looks like a label of groups", stacklevel=2)


def _by_level(
    name: str, parameters: Sequence[inspect.Parameter], outcome: Any, group: Any
) -> list[Any]:
    samples = [part.to_numpy() for _, part in outcome.groupby(group, observed=True)]
    takes_two = name == "kstest" or any(each.name in _SECOND_SAMPLES for each in parameters[1:2])
    takes_list = name == "anderson_ksamp"
    if not (takes_two or takes_list or parameters[0].kind is inspect.Parameter.VAR_POSITIONAL):
        raise InputError(f"{name} compares no groups; for one sample, write {outcome.name} ~ 1")
    if takes_two and len(samples) != 2:
        raise InputError(f"{name} compares two groups, and {group.name} has {len(samples)}")
    if len(samples) == len(outcome) > 2:
        raise InputError(f"{name} compares groups, and no two rows have the same {group.name}")
    return [samples] if takes_list else samples


_FORMULA_ARGUMENTS = ("formula", "fml")
_COVARIANCE = ("cov_type", "cov_kwds", "use_t")
_WITH_ANY_COVARIANCE = {"DiscreteModel", "GenericLikelihoodModel"}
"""The models of statsmodels that take covariance options without naming them."""
_HANDS_ON = re.compile(r"super\([^()]*\)\.fit\((?:[^()]|\([^()]*\))*\*\*")


def adapted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, wrapped if it has a library's own way of taking a formula and data."""
    home = getattr(function, "__module__", None) or ""
    if is_learner(function):
        return _learner(function)
    if inspect.isclass(function) and hasattr(function, "from_formula"):
        function = function.from_formula
    try:
        names = [each.name for each in parameters_of(function)]
    except ValueError:
        return function
    if names[:1] and names[0] in _FORMULA_ARGUMENTS and "data" in names:
        owner = getattr(function, "__self__", None) or _class_of(function)
        return _model(function, owner) if hasattr(owner, "fit") else _formula_first(function)
    if home.startswith("lifelines") and inspect.isclass(function):
        return _fitter(function)
    return _of_samples(function) if home.startswith("scipy.stats") else function


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """A function's parameters. Annotations are not evaluated, as they may name the unimported."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        signature = inspect.signature(function, annotation_format=Format.STRING)
    else:
        signature = inspect.signature(function)
    return list(signature.parameters.values())


def is_learner(function: Any) -> bool:
    """Whether it is a class in scikit-learn's style."""
    return inspect.isclass(function) and all(hasattr(function, n) for n in ("fit", "get_params"))


def _learner(kind: Any) -> Callable[..., Any]:
    """A function that gives the learner unfitted. Its caller makes the formula's columns."""

    def build(data: Any, formula: str = "", **options: Any) -> Any:
        return kind(**_unescaped(options))

    named = _named([kind])
    required = [name for name, each in named.items() if each.default is each.empty]
    return _declared(build, [*named, "formula"], required, takes_any=_takes_any(kind))


def _class_of(static_method: Any) -> Any:
    name = getattr(static_method, "__qualname__", "").rpartition(".")[0]
    return getattr(static_method, "__globals__", {}).get(name)


def _model(build: Callable[..., Any], kind: Any) -> Callable[..., Any]:
    """A function that builds a model from a formula and fits it, as in statsmodels."""
    is_statsmodels = kind.__module__.startswith("statsmodels")
    for_fit = _options_of_fit(kind, is_statsmodels)
    explicit = _named([build])
    for_model = {*explicit, *(_named([kind.__init__]).keys() - for_fit)}
    if kind.__name__.startswith("Conditional"):  # It needs them, and does not name them.
        for_model.add("groups")
    is_quiet = "disp" in _named([kind.fit])
    is_panel = kind.__module__.startswith("linearmodels.panel")

    def fit(data: Any, formula: str, **options: Any) -> Any:
        if is_panel and (index := options.pop("index", None)):
            data = data.astype(dict.fromkeys(index[1:], int)).set_index(index, drop=False)
        options = _unescaped(options)
        if "subset" in for_model and isinstance(options.get("subset"), str):
            data = data[data.eval(options.pop("subset")).astype(bool)]
        model = {n: _model_option(n, v, data) for n, v in options.items() if n in for_model}
        others = {n: v for n, v in options.items() if n not in for_model}
        if is_statsmodels and "link" in others:
            family = type(model.get("family") or _member("families", "gaussian"))
            model["family"] = family(_member("families.links", others.pop("link")))
        built = _with_functions(build, formula, data, model)
        if is_statsmodels:
            _check_covariance(kind, others)
        others = _columns(others, _rows_used(built, data))
        result = built.fit(**({"disp": False} if is_quiet else {}) | others)
        if others.get("use_t") and not getattr(result, "use_t", True):
            raise InputError(f"{kind.__name__} ignores use_t with this cov_type")
        return result

    names = [*for_model, *for_fit, *(["link"] if "family" in for_model else [])]
    required = [name for name, each in explicit.items() if each.default is each.empty]
    return _declared(fit, names, required, takes_any=not is_statsmodels)


def _options_of_fit(kind: Any, is_statsmodels: bool) -> set[str]:
    """The options that a model's ``fit`` acts on. Most of statsmodels' ignore any others."""
    fits = [base.fit for base in kind.__mro__ if "fit" in vars(base)]
    if not is_statsmodels:
        return {*_named(fits), *_COVARIANCE}
    last = next((at for at, each in enumerate(fits) if not _hands_on(each)), len(fits))
    takes_covariance = _WITH_ANY_COVARIANCE & {base.__name__ for base in kind.__mro__}
    return {*_named(fits[: last + 1]), *(_COVARIANCE if takes_covariance else ())}


def _hands_on(fit: Any) -> bool:
    try:
        return _takes_any(fit) and bool(_HANDS_ON.search(inspect.getsource(fit)))
    except OSError:
        return True


def _check_covariance(kind: Any, options: Mapping[str, Any]) -> None:
    asked = str(options.get("cov_type", "nonrobust")).upper()
    if options.get("cov_kwds") and asked == "NONROBUST":
        raise InputError("statsmodels ignores cov_kwds without a cov_type, such as cluster")
    is_linear = any(base.__name__ == "RegressionModel" for base in kind.__mro__)
    if asked in ("HC1", "HC2", "HC3") and not is_linear:
        warnings.warn(
            f"for {kind.__name__}, statsmodels gives HC0 in place of {asked}", stacklevel=2
        )


def _rows_used(model: Any, data: Any) -> Any:
    """The rows of the data that the model kept, which columns such as clusters must match."""
    if hasattr(model, "notnull"):
        return data[np.asarray(model.notnull)] if len(model.notnull) == len(data) else data
    labels = getattr(getattr(model, "data", None), "row_labels", None)
    return data if labels is None or len(labels) >= len(data) else data.loc[labels]


def _formula_first(function: Callable[..., Any]) -> Callable[..., Any]:
    def fit(data: Any, formula: str, **options: Any) -> Any:
        return _with_functions(function, formula, data, _unescaped(options))

    named = _named([function])
    required = [name for name, each in named.items() if each.default is each.empty]
    return _declared(fit, named, ["formula", *required], takes_any=_takes_any(function))


def _fitter(kind: Any) -> Callable[..., Any]:
    """A function that fits a lifelines regression, whose outcome may be Surv(time, event)."""
    for_fit = _named([kind.fit])

    def fit(data: Any, **options: Any) -> Any:
        options = _unescaped(options)
        if "~" in options.get("formula", "") and "duration_col" not in options:
            data, columns = _survival_columns(data, options["formula"], "start_col" in for_fit)
            for name in columns.keys() & options.keys() - {"formula"}:
                raise InputError(f"give {name} or its place in Surv(), not both")
            options |= columns
        fitter = kind(**{name: each for name, each in options.items() if name not in for_fit})
        return fitter.fit(data, **{name: options[name] for name in options.keys() & for_fit})

    return _declared(fit, [*_named([kind.__init__]), *for_fit], [])


def _survival_columns(data: Any, formula: str, is_varying: bool) -> tuple[Any, dict[str, str]]:
    """The data with a column for each argument of Surv, and lifelines' options that name them."""
    outcome, _, right = (part.strip() for part in formula.partition("~"))
    entry, time = ("start_col", "stop_col") if is_varying else ("entry_col", "duration_col")
    forms = {1: [time], 2: [time, "event_col"], 3: [entry, time, "event_col"]}
    try:
        call = ast.parse(outcome, mode="eval").body
    except SyntaxError:
        call = None
    match call:
        case ast.Call(ast.Name("Surv"), parts, []) if len(parts) in forms:
            texts = dict(zip(forms[len(parts)], map(ast.unparse, parts), strict=True))
        case _:
            raise InputError("write the outcome as Surv(time, event) or Surv(entry, time, event)")
    data = data.assign(**{text: data.eval(text) for text in texts.values() if text not in data})
    if (event := texts.get("event_col")) and not data[event].dropna().isin([0, 1]).all():
        raise InputError(f"lifelines takes any {event} but 0 for an event; write {event} == VALUE")
    return data, texts | {"formula": right}


def _of_samples(function: Callable[..., Any]) -> Callable[..., Any]:
    parameters = parameters_of(function)

    def fit(data: Any, formula: str = "", **options: Any) -> Any:
        if not formula:
            return function(data, **_unescaped(options))
        return call_with_samples(function, parameters, formula, data, _unescaped(options))

    return _declared(fit, [*_named([function]), "formula"], [], takes_any=_takes_any(function))


def _with_functions(
    build: Callable[..., Any], formula: str, data: Any, options: Mapping[str, Any]
) -> Any:
    """Build a model with log, exp and sqrt in scope: formulas see their caller's variables."""
    log, exp, sqrt = np.log, np.exp, np.sqrt  # noqa: F841
    return build(formula, data=data, **options)


def _model_option(name: str, value: Any, data: Any) -> Any:
    if not isinstance(value, str) or name == "groups":
        return value
    if name == "family":
        return _member("families", value)
    if name == "cov_struct":
        return _member("cov_struct", value)
    return _columns(value, data)


def _member(module: str, name: str) -> Any:
    """One of statsmodels' families, links or correlation structures, by its name in any case."""
    import statsmodels.api

    space = statsmodels.api
    for part in module.split("."):
        space = getattr(space, part)
    kinds = {key.lower(): each for key, each in vars(space).items() if key[0].isupper()}
    if (key := name.lower().replace("_", "")) not in kinds:
        raise InputError(f"statsmodels has no '{name}' among its {module}{suggest(key, kinds)}")
    return kinds[key]()


def _columns(value: Any, data: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _columns(each, data) for key, each in value.items()}
    return data[value] if isinstance(value, str) and value in data else value


def _unescaped(options: Mapping[str, Any]) -> dict[str, Any]:
    return {"method" if name == "method_" else name: value for name, value in options.items()}


def _named(functions: Iterable[Any]) -> dict[str, inspect.Parameter]:
    return {
        each.name: each
        for function in filter(None, functions)
        for each in parameters_of(function)
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        and each.name not in ("self", "data", "fml")
    }


def _takes_any(function: Callable[..., Any]) -> bool:
    return any(each.kind is each.VAR_KEYWORD for each in parameters_of(function))


def _declared(
    fit: Any, names: Iterable[str], required: Iterable[str], *, takes_any: bool = False
) -> Callable[..., Any]:
    """The function with a signature, by which options are checked before any work."""
    Parameter, needed = inspect.Parameter, set(required)
    options = [
        Parameter(
            "method_" if name == "method" else name,
            Parameter.KEYWORD_ONLY,
            default=Parameter.empty if name in needed else None,
        )
        for name in sorted({*names, *needed})
    ]
    rest = [Parameter("options", Parameter.VAR_KEYWORD)] if takes_any else []
    first = Parameter("data", Parameter.POSITIONAL_ONLY)
    fit.__signature__ = inspect.Signature([first, *options, *rest])
    return fit
