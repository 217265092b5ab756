"""Every way of naming methods and their options, as one request for each fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from simstudy.api.own_method import OwnMethod
from simstudy.errors import InputError
from simstudy.estimators.method import Method
from simstudy.estimators.registry import find_method
from simstudy.language.formula import Formula, parse_formula

Name = str | Callable[..., Any]
Methods = Name | Sequence[Name] | Mapping[str, Mapping[str, Any]] | None


class Request(NamedTuple):
    method: Method | OwnMethod
    formula: Formula
    options: dict[str, Any]
    notes: list[str]


def read_requests(named: Methods, formula: str, shared: Mapping[str, Any]) -> dict[str, Request]:
    """By label. A ``shared`` option goes to every method that takes it."""
    entries = _entries(named, _parsed(formula))
    methods = {
        label: _find(entry.pop("method"), {**shared, **entry}) for label, entry in entries.items()
    }
    takers = {
        name: [label for label in methods if name in methods[label].defaults] for name in shared
    }
    for name, value in shared.items():
        if not takers[name]:
            # The method with the most options is the likeliest to know what was meant.
            max(methods.values(), key=lambda method: len(method.defaults)).read_option(name, value)
    requests = {}
    for label, method in methods.items():
        own = entries[label]
        model = _parsed(own.pop("formula", formula))
        given = {name: value for name, value in shared.items() if name in method.defaults} | own
        try:
            options = {name: method.read_option(name, value) for name, value in given.items()}
        except InputError as error:
            raise InputError(f"{label}: {error}") if len(methods) > 1 else error from None
        skipped = [
            f"The option '{name}' applies only to {', '.join(takers[name])}."
            for name in shared
            if name not in given
        ]
        requests[label] = Request(method, model, options, skipped)
    return requests


def _parsed(formula: object) -> Formula:
    if not isinstance(formula, str):
        raise InputError(f"the formula must be text, such as 'Y ~ C + [X ~ Z]', not {formula!r}")
    return parse_formula(formula)


def _entries(method: Methods, formula: Formula) -> dict[str, dict[str, Any]]:
    if method is None:
        method = "tsls" if formula.endogenous else "ols"
    if isinstance(method, Mapping) and all(isinstance(each, Mapping) for each in method.values()):
        entries = {str(label): {"method": label, **entry} for label, entry in method.items()}
    else:
        names = method if isinstance(method, Sequence) and not _is_name(method) else [method]
        entries = {str(getattr(name, "__name__", name)): {"method": name} for name in names}
        if any(map(callable, names)) and len(entries) < len(names):
            raise InputError("two of the functions have one name; label them in a mapping")
    if not entries or not all(_is_name(entry["method"]) for entry in entries.values()):
        raise InputError(
            "method must be a name, a list of names, or a mapping such as "
            f"{{'Robust': {{'method': 'tsls', 'se': 'robust'}}}}, not {method!r}"
        )
    return entries


def _is_name(method: object) -> bool:
    return isinstance(method, str) or callable(method)


def _find(name: Name, offered: Mapping[str, Any]) -> Method | OwnMethod:
    if callable(name) or ":" in name or name.endswith(".py"):
        return OwnMethod(name, offered)
    return find_method(name.lower())
