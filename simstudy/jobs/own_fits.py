"""Finding a user's estimator, and checking the options that a scenario gives it."""

import difflib
import warnings
from collections.abc import Mapping
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.estimators.inference.options import TYPES
from simstudy.generation.own_process import texts_in
from simstudy.jobs.options import Expression, read_option
from simstudy.language.syntax import Name
from simstudy.scenario.estimator_model import Estimator
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Problems
from simstudy.user_code.function import UserFunction
from simstudy.user_code.loading import find_function

READING = {
    "terms": "{X: name}, with the function's name for each estimand",
    "returns": "{estimate: name, se: name}, with the function's name for each result",
}
"""Keys that say how to read the result, unless the function has an argument of that name."""
TESTS_ONLY = "tests only"
"""Marks the options in a study without estimands, where a bare number is a p-value."""


def set_up_own(
    estimator: Estimator, scenario: Scenario, problems: Problems
) -> tuple[UserFunction, Mapping[str, Any]]:
    """The function and its options. A fault of one option goes to ``problems``; others raise."""
    assert estimator.method is not None
    given = {key: each for key, each in estimator.options.items() if key not in READING}
    cell = [*scenario.factors, *scenario.parameters]
    texts = texts_in([estimator.own_formula, given])
    labels = texts_in([levels for name, levels in scenario.factors.items() if name in texts])
    function = find_function(estimator.method, scenario.folder, [*texts, *labels])
    if function.holds_a_generator:
        warnings.warn(
            f"{estimator.label} uses a random generator of its own, which every worker starts "
            "afresh, so its draws repeat across replicates; take an argument named rng",
            stacklevel=2,
        )
    options = {}
    for name, written in estimator.options.items():
        with problems.at("estimators", estimator.label, name):
            options[name] = _option(name, written, function, scenario)
    if estimator.own_formula and ("formula" in function.options or function.takes_any):
        options["formula"] = estimator.own_formula
    for name in function.options:
        if function.arguments[name] and name not in (*options, *estimator.options):
            raise InputError(f"{function.name} needs the option '{name}'")
    if wanted := function.condition(cell, texts):
        options.setdefault("condition", {name: Expression(Name(name)) for name in wanted})
    if not scenario.spec.estimands:
        options[TESTS_ONLY] = True
    return function, options


def split_options(
    function: UserFunction, options: Mapping[str, Any]
) -> tuple[dict[str, Any], Mapping[str, str], Mapping[str, Any]]:
    """What the function is given; and ``terms`` and ``returns``, which it is not."""
    ours = {name: each for name, each in options.items() if _is_reading(name, each, function)}
    given = {name: each for name, each in options.items() if name not in (*ours, TESTS_ONLY)}
    return given, ours.get("terms", {}), ours.get("returns", {})


def _is_reading(name: str, value: Any, function: UserFunction) -> bool:
    if name not in READING or name in function.options or not isinstance(value, Mapping):
        return False
    inner = [each.values() if isinstance(each, Mapping) else [each] for each in value.values()]
    is_flat = name == "returns" or not any(isinstance(each, Mapping) for each in value.values())
    return is_flat and all(isinstance(text, str) for texts in inner for text in texts)


def _option(name: str, written: Any, function: UserFunction, scenario: Scenario) -> Any:
    if _is_reading(name, written, function):
        for term in written if name == "terms" else ():
            if term not in scenario.estimands:
                raise InputError(f"'{term}' is no estimand{suggest(term, scenario.estimands)}")
        return written
    if name == "rng" or (name not in function.options and not function.takes_any):
        if name in READING:
            raise InputError(f"write it as {READING[name]}")
        raise InputError(f"{function.name} has no option '{name}'{suggest(name, function.options)}")
    if "::" in function.name and (doubt := _doubt(name, function.options)):
        warnings.warn(f"{function.name} may ignore the option '{name}'; {doubt}", stacklevel=2)
    return read_option(name, written, function, scenario.vocabulary())


def _doubt(name: str, arguments: list[str]) -> str | None:
    """R's functions take any further arguments, and many then ignore them."""
    if name in arguments:
        return None
    if name in (*TYPES, "se", "steps"):
        return "simstudy applies it only to its built-in methods"
    meant = difflib.get_close_matches(name, arguments, n=1, cutoff=0.8)
    return f"did you mean '{meant[0]}'?" if meant and not meant[0].startswith(name) else None
