"""Every way of naming methods and their options, as one request for each fit."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method
from simstudy.estimators.objectives import OBJECTIVES
from simstudy.estimators.registry import find_method
from simstudy.fitting.bound_fit import SHARED_OPTIONS
from simstudy.generation.own_process import texts_in
from simstudy.inference.options import with_jackknife
from simstudy.jobs.options import READING, EstimatorContext, our_keys
from simstudy.jobs.plans import plan_in_cell, read_plan
from simstudy.language.formula import Formula
from simstudy.language.formula_parser import parse_formula
from simstudy.language.names import BY_TERM, Vocabulary
from simstudy.real_data.definitions import DefinitionsSource, written_out
from simstudy.scenario.definitions import read_definitions
from simstudy.scenario.model import Estimator, FunctionCall
from simstudy.scenario.problems import Places, Problems
from simstudy.scenario.sections.estimators import read_estimator
from simstudy.scenario.sections.unknowns import MODEL_KEYS
from simstudy.user_code.function import UserFunction
from simstudy.user_code.loading import find_function

Name = str | Callable[..., Any]
Methods = Name | Sequence[Name] | Mapping[str, Mapping[str, Any]] | None

_AROUND = ("steps", "diagnostics", "per", "cross_fit")
_RESULTS = {"estimate", "lower", "upper", "p_value", *MODEL_KEYS}
"""The keys that stand in for a method. ``se`` and ``df`` do so only beside ``estimate``."""


class FitRequest(NamedTuple):
    """An estimator to fit to a table, with notes on how its options were read."""

    plan: Estimator
    notes: list[str]


def read_requests(
    named: Methods, formula: str | None, shared: dict[str, Any], source: DefinitionsSource = None
) -> dict[str, FitRequest]:
    """The request for each label. A ``shared`` option goes to every method that takes it."""
    entries = _entries(named, formula, shared)
    known = read_definitions(source)
    written = {x: written_out(x, entry, formula, shared, known) for x, entry in entries.items()}
    entries = {label: each.entry for label, each in written.items()}
    methods = {
        label: _find(entry.pop("method"), {"formula": formula, **shared, **entry})
        for label, entry in entries.items()
    }
    takers = {
        name: [
            x
            for x, method in methods.items()
            if name in written[x].took or _takes(method, name, shared | entries[x])
        ]
        for name in shared
    }
    for name in (name for name in shared if not takers[name]):
        # The method with the most options is the likeliest to know what was meant.
        label = max(methods, key=lambda label: len(methods[label].defaults))
        if written[label].places.lines and methods[label] is SHARED_OPTIONS:
            raise InputError(f"{label} has no option '{name}'")
        _refuse(methods[label], name)
    requests = {}
    for label, method in methods.items():
        _, took, places = written[label]
        given = {k: v for k, v in shared.items() if label in takers[k] and k not in took}
        given |= entries[label]
        try:
            plan = _plan(label, method, given.pop("formula", formula), given, places)
        except InputError as error:
            raise InputError(f"{label}: {error}") if len(methods) > 1 else error from None
        skipped = [
            f"The option '{name}' applies only to {', '.join(takers[name])}."
            for name in shared
            if name not in given and name not in took
        ]
        requests[label] = FitRequest(plan, skipped)
    return requests


def is_own_argument(name: str, named: Methods, formula: str | None) -> bool:
    """Whether the methods are all functions in R or Python, and one of them takes ``name``."""
    methods = [each["method"] for each in _entries(named, formula, {}).values()] if named else []
    return all(callable(each) or ":" in str(each) for each in methods) and any(
        _takes(_find(each, {}), name, {}) for each in methods
    )


def _takes(method: Method | UserFunction, name: str, options: Mapping[str, Any]) -> bool:
    if name == "se" and str(options[name]) == "jackknife":
        return isinstance(method, UserFunction) or method.bootstrap
    if isinstance(method, UserFunction):
        collects = method.takes_any and name not in ("bootstrap", "impute")
        return collects or name in (*method.options, *READING, *our_keys(method, options))
    renames = isinstance(options.get("terms"), Mapping)
    if method is SHARED_OPTIONS:
        method = next((model for key, model in OBJECTIVES.items() if key in options), method)
    of_results = BY_TERM if method is SHARED_OPTIONS else ["terms"] * renames
    return name in (
        *method.defaults,
        *_AROUND,
        *of_results,
        *MODEL_KEYS * _is_model(method),
    )


def _refuse(method: Method | UserFunction, name: str) -> None:
    if isinstance(method, Method):
        method.read_option(name, None)
    elif method.takes_any:
        raise InputError(
            f"{method.name} has no option '{name}'; "
            "to wrap a function that collects options, make it a step"
        )
    raise InputError(f"{method.name} has no option '{name}'{suggest(name, method.defaults)}")


def _plan(
    label: str,
    method: Method | UserFunction,
    formula: object,
    given: dict[str, Any],
    places: Places,
) -> Estimator:
    """An estimator with its options read. Only faults in steps or expressions name a place."""
    problems, path = Problems(places), ("estimators", label)
    # Any name may be a column of the table.
    setting = EstimatorContext(Vocabulary([]), Vocabulary([], complete=False), Path(), {}, None)
    if isinstance(method, UserFunction):
        for name in (name for name in given if not _takes(method, name, given)):
            _refuse(method, name)
        text = formula if formula is None else _text(formula)
        call = FunctionCall(method, {})
        plan = Estimator(label, f"<{method.name}>", None, given, own_formula=text, call=call)
    else:
        if method is not SHARED_OPTIONS and not _is_model(method):
            for name in given.keys() & with_jackknife(given).keys() - {*_AROUND, "terms"}:
                method.read_option(name, given[name])
            given = {"method": method.name, "formula": _parsed(formula).text, **given}
        plan = read_estimator(label, given, setting.cell, setting.data, problems)
    plan = read_plan(plan, setting, path, problems)
    try:
        problems.raise_if_any()
    except InputError as error:
        lines = str(error).replace(f"estimators.{label}.", "").splitlines()
        raise InputError("\n".join(lines[len(lines) > 1 :])) from None
    return plan_in_cell(plan, {})


def _parsed(formula: object) -> Formula:
    return parse_formula(_text(formula))


def _text(formula: object) -> str:
    if not isinstance(formula, str):
        raise InputError(f"the formula must be text, such as 'Y ~ C + [X ~ Z]', not {formula!r}")
    return formula


def _entries(
    method: Methods, formula: str | None, shared: Mapping[str, Any]
) -> dict[str, dict[str, Any]]:
    if method is None and formula is None and _RESULTS & shared.keys():
        return {"estimate": {"method": None}}
    if method is None:
        model = _parsed(formula)
        method = "tsls" if model.endogenous else "mixed" if model.random else "ols"
    if isinstance(method, Mapping) and all(isinstance(each, Mapping) for each in method.values()):
        entries = {
            str(label): {"method": None if _RESULTS & entry.keys() else label, **entry}
            for label, entry in method.items()
        }
    else:
        names = method if isinstance(method, Sequence) and not _is_name(method) else [method]
        entries = {str(getattr(name, "__name__", name)): {"method": name} for name in names}
        if any(map(callable, names)) and len(entries) < len(names):
            raise InputError("two of the functions have one name; label them in a mapping")
    if not entries or not all(
        _is_name(e["method"]) or _RESULTS & e.keys() for e in entries.values()
    ):
        raise InputError(
            "method must be a name, a list of names, or a mapping such as "
            f"{{'Robust': {{'method': 'tsls', 'se': 'robust'}}}}, not {method!r}"
        )
    return entries


def _is_model(method: Method) -> bool:
    return any(method is each for each in OBJECTIVES.values())


def _is_name(method: object) -> bool:
    return isinstance(method, str) or callable(method)


def _find(name: Name | None, offered: Mapping[str, Any]) -> Method | UserFunction:
    if name is None:
        return next((OBJECTIVES[key] for key in OBJECTIVES if key in offered), SHARED_OPTIONS)
    if callable(name) or ":" in name or name.lower().endswith((".py", ".r")):
        return find_function(name, Path(), texts_in(offered))
    return find_method(name.lower()).for_options(offered)
