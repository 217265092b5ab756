"""Calling a library's own function as an estimator: with the data set first, then options."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest

_FORMULA_ARGUMENTS = ("formula", "fml")
_FOR_ANY_FIT = ("cov_type", "cov_kwds", "use_t")
"""Options that statsmodels takes without naming them."""
_X_FIRST = ("linregress", "pointbiserialr", "chatterjeexi", "somersd")
_Y_FIRST = ("theilslopes", "siegelslopes", "ttest_rel", "wilcoxon")
_PAIRED = (*_X_FIRST, *_Y_FIRST, "pearsonr", "spearmanr", "kendalltau", "weightedtau")
"""SciPy's functions of two columns, as opposed to two samples."""
_SURVIVAL = re.compile(r"\s*Surv\(\s*(\w+)\s*,\s*(\w+)\s*\)\s*~(.*)", re.DOTALL)


class Reversed(NamedTuple):
    """A test of the first sample minus the second, whose estimate is wanted the other way."""

    result: Any


def adapted(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function itself, unless it has a library's way of taking a formula and data."""
    home = getattr(function, "__module__", None) or ""
    if is_learner(function):
        return _learner(function)
    if inspect.isclass(function) and hasattr(function, "from_formula"):
        function = function.from_formula
    try:
        names = list(inspect.signature(function).parameters)
    except ValueError:
        return function
    if names[:1] and names[0] in _FORMULA_ARGUMENTS and "data" in names:
        owner = getattr(function, "__self__", None) or _class_of(function)
        return _model(function, owner) if hasattr(owner, "fit") else _formula_first(function)
    if home.startswith("lifelines") and inspect.isclass(function):
        return _fitter(function)
    return _of_samples(function) if home.startswith("scipy.stats") else function


def is_learner(function: Any) -> bool:
    """Whether it is a class in scikit-learn's style."""
    return inspect.isclass(function) and all(hasattr(function, n) for n in ("fit", "get_params"))


def _learner(kind: Any) -> Callable[..., Any]:
    """It gives the learner unfitted, since its caller makes the columns from the formula."""

    def build(data: Any, formula: str = "", **options: Any) -> Any:
        return kind(**_unescaped(options))

    named = _named([kind])
    required = [name for name, each in named.items() if each.default is each.empty]
    return _declared(build, [*named, "formula"], required, takes_any=_takes_any(kind))


def _class_of(static_method: Any) -> Any:
    name = getattr(static_method, "__qualname__", "").rpartition(".")[0]
    return getattr(static_method, "__globals__", {}).get(name)


def _model(build: Callable[..., Any], kind: Any) -> Callable[..., Any]:
    """Built from a formula and then fitted, as in statsmodels and linearmodels."""
    for_fit = [*_named([getattr(base, "fit", None) for base in kind.__mro__]), *_FOR_ANY_FIT]
    explicit = _named([build])
    for_model = {*explicit, *(_named([kind.__init__]).keys() - for_fit)}
    is_quiet = "disp" in _named([kind.fit])
    is_panel = kind.__module__.startswith("linearmodels.panel")

    def fit(data: Any, formula: str, **options: Any) -> Any:
        if is_panel and (index := options.pop("index", None)):
            data = data.astype(dict.fromkeys(index[1:], int)).set_index(index, drop=False)
        options = _unescaped(options)
        model = {n: _model_option(n, v, data) for n, v in options.items() if n in for_model}
        others = {n: _columns(v, data) for n, v in options.items() if n not in for_model}
        if kind.__module__.startswith("statsmodels") and "link" in others:
            family = type(model.get("family") or _member("families", "gaussian"))
            model["family"] = family(_member("families.links", others.pop("link")))
        built = _with_functions(build, formula, data, model)
        return built.fit(**({"disp": False} if is_quiet else {}) | others)

    names = [*for_model, *for_fit, *(["link"] if "family" in for_model else [])]
    required = [name for name, each in explicit.items() if each.default is each.empty]
    return _declared(fit, names, required, takes_any=not kind.__module__.startswith("statsmodels"))


def _formula_first(function: Callable[..., Any]) -> Callable[..., Any]:
    def fit(data: Any, formula: str, **options: Any) -> Any:
        return _with_functions(function, formula, data, _unescaped(options))

    named = _named([function])
    required = [name for name, each in named.items() if each.default is each.empty]
    return _declared(fit, named, ["formula", *required], takes_any=_takes_any(function))


def _fitter(kind: Any) -> Callable[..., Any]:
    """One of lifelines' regressions, whose outcome may be written as Surv(time, event)."""
    for_fit = _named([kind.fit])

    def fit(data: Any, **options: Any) -> Any:
        options = _unescaped(options)
        if outcome := _SURVIVAL.fullmatch(options.get("formula", "")):
            keys = ("duration_col", "event_col", "formula")
            options |= dict(zip(keys, outcome.groups(), strict=True))
        fitter = kind(**{name: each for name, each in options.items() if name not in for_fit})
        return fitter.fit(data, **{name: options[name] for name in options.keys() & for_fit})

    return _declared(fit, [*_named([kind.__init__]), *for_fit], [])


def _of_samples(function: Callable[..., Any]) -> Callable[..., Any]:
    """One of SciPy's: ``Y ~ g`` gives a sample for each level, or two columns if it takes pairs."""

    def fit(data: Any, formula: str = "", **options: Any) -> Any:
        options = _unescaped(options)
        if not formula:
            return function(data, **options)
        outcome, _, other = (part.strip() for part in formula.partition("~"))
        columns = [outcome] if other == "1" else [outcome, other]
        for name in (name for name in columns if name not in data):
            raise InputError(f"write the formula as Y ~ g or Y ~ 1, with no column '{name}'")
        rows = data[columns].dropna()
        if other == "1" or function.__name__ in _PAIRED:
            order = columns[::-1] if function.__name__ in _X_FIRST else columns
            return function(*(rows[name].to_numpy() for name in order), **options)
        samples = [part.to_numpy() for _, part in rows.groupby(other, observed=True)[outcome]]
        result = function(*samples, **options)
        return Reversed(result) if function.__name__ == "ttest_ind" else result

    return _declared(fit, [*_named([function]), "formula"], [], takes_any=_takes_any(function))


def _with_functions(
    build: Callable[..., Any], formula: str, data: Any, options: Mapping[str, Any]
) -> Any:
    """These libraries look a formula's functions up among their caller's variables."""
    log, exp, sqrt = np.log, np.exp, np.sqrt  # noqa: F841
    return build(formula, data=data, **options)


def _model_option(name: str, value: Any, data: Any) -> Any:
    if not isinstance(value, str) or name == "groups":
        return value
    if name == "family":
        return _member("families", value)
    if name == "cov_struct":
        return _member("cov_struct", value)
    return data.eval(value).astype(bool) if name == "subset" else _columns(value, data)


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
        for each in inspect.signature(function).parameters.values()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        and each.name not in ("self", "data", "fml")
    }


def _takes_any(function: Callable[..., Any]) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(each.kind is each.VAR_KEYWORD for each in parameters)


def _declared(
    fit: Any, names: Iterable[str], required: Iterable[str], *, takes_any: bool = False
) -> Callable[..., Any]:
    """With a signature, by which options are checked before any work."""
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
