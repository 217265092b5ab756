"""Every way of naming methods and their options, as one request for each fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from simstudy.errors import InputError
from simstudy.estimators.method import Method
from simstudy.estimators.registry import find_method
from simstudy.fitting.steps.wrapping import EXPRESSIONS
from simstudy.jobs.plans import plan_in_cell, read_plan
from simstudy.language.fit_calls import BY_TERM
from simstudy.language.formula import Formula, parse_formula
from simstudy.language.names import Vocabulary
from simstudy.real_data.own_method import OwnMethod
from simstudy.scenario.estimator_model import Estimator
from simstudy.scenario.problems import Places, Problems
from simstudy.scenario.sections.estimators import read_estimator

Name = str | Callable[..., Any]
Methods = Name | Sequence[Name] | Mapping[str, Mapping[str, Any]] | None

_RESULTS = {"estimate", "lower", "upper", "p_value"}
"""``se`` and ``df`` are results too, but only beside ``estimate``."""


class Request(NamedTuple):
    method: Method | OwnMethod
    plan: Estimator
    notes: list[str]

    @property
    def reads(self) -> Estimator:
        """What decides which columns are read. The options of a user's function are its own."""
        if isinstance(self.method, OwnMethod):
            return replace(self.plan, formula=_parsed(self.plan.own_formula), options={})
        return self.plan


def read_requests(
    named: Methods, formula: str | None, shared: Mapping[str, Any]
) -> dict[str, Request]:
    """By label. A ``shared`` option goes to every method that takes it."""
    entries = _entries(named, formula, shared)
    methods = {
        label: _find(entry.pop("method"), {"formula": formula, **shared, **entry})
        for label, entry in entries.items()
    }
    takers = {name: [each for each in methods if _takes(methods[each], name)] for name in shared}
    for name, value in shared.items():
        if not takers[name]:
            # The method with the most options is the likeliest to know what was meant.
            max(methods.values(), key=lambda method: len(method.defaults)).read_option(name, value)
    requests = {}
    for label, method in methods.items():
        given = {name: v for name, v in shared.items() if label in takers[name]} | entries[label]
        try:
            plan = _plan(label, method, given.pop("formula", formula), given)
        except InputError as error:
            raise InputError(f"{label}: {error}") if len(methods) > 1 else error from None
        skipped = [
            f"The option '{name}' applies only to {', '.join(takers[name])}."
            for name in shared
            if name not in given
        ]
        requests[label] = Request(method, plan, skipped)
    return requests


def _takes(method: Method | OwnMethod, name: str) -> bool:
    if name in method.defaults or isinstance(method, OwnMethod):
        return name in method.defaults
    return name in ("steps", "diagnostics") or (method is EXPRESSIONS and name in BY_TERM)


def _plan(
    label: str, method: Method | OwnMethod, formula: object, given: dict[str, Any]
) -> Estimator:
    is_plain = method is not EXPRESSIONS and not given.keys() & {"steps", "diagnostics"}
    if isinstance(method, OwnMethod) or is_plain:
        options = {name: method.read_option(name, value) for name, value in given.items()}
        if isinstance(method, OwnMethod):
            text = formula if formula is None else _text(formula)
            return Estimator(label, "ols", None, options, own_formula=text)
        return Estimator(label, method.name, _parsed(formula), options)
    if method is not EXPRESSIONS:
        given = {"method": method.name, "formula": _parsed(formula).text, **given}
    problems, path = Problems(Places("")), ("estimators", label)
    # Any name may be a column of the table.
    plan = read_estimator(label, given, Vocabulary([]), Vocabulary([], complete=False), problems)
    plan = read_plan(plan, Vocabulary([]), path, problems)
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


def _is_name(method: object) -> bool:
    return isinstance(method, str) or callable(method)


def _find(name: Name | None, offered: Mapping[str, Any]) -> Method | OwnMethod:
    if name is None:
        return EXPRESSIONS
    if callable(name) or ":" in name or name.lower().endswith((".py", ".r")):
        return OwnMethod(name, offered)
    return find_method(name.lower())
