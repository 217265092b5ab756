"""A built-in estimator's options, in all of its steps: read once, then given each cell's values."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method
from simstudy.estimators.registry import find_method
from simstudy.fitting.places import within
from simstudy.fitting.row_options import option_usage, read_row_option
from simstudy.fitting.steps.wrapping import EXPRESSIONS, WRAPPING
from simstudy.fitting.usage import Usage
from simstudy.generation.generator import describe_values
from simstudy.jobs.options import option_value, read_option
from simstudy.language.compiler import evaluate
from simstudy.language.fit_calls import BY_TERM
from simstudy.language.names import Vocabulary
from simstudy.language.syntax import Name, Node, canonical
from simstudy.scenario.estimator_model import Estimator
from simstudy.scenario.problems import Path, Problems

_WORD = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\[[^\]]*\]|(?<![\w.])[^\W\d]\w*\b(?![.(])""")


def method_of(estimator: Estimator) -> Method:
    return EXPRESSIONS if estimator.method is None else find_method(str(estimator.method).lower())


def read_plan(
    estimator: Estimator, cell: Vocabulary, path: Path, problems: Problems, is_step: bool = False
) -> Estimator:
    """With the method's own name, and an `Expression` for each option that varies by cell."""
    method, options, steps = method_of(estimator), {}, dict(estimator.steps)
    for key, written in estimator.options.items():
        name = key.lower() if key.lower() in method.defaults else key
        with problems.at(*path, key):
            if is_step and name in WRAPPING:
                raise InputError(f"{name} wraps all the steps, so give it to the estimator itself")
            if method is EXPRESSIONS and name not in method.defaults:
                hint = suggest(name, [*BY_TERM, "steps", "diagnostics", *method.defaults])
                raise InputError(f"an estimator without a method has no key '{name}'{hint}")
            options[name] = read_option(name, written, method, cell)
    for name, step in steps.items():
        if isinstance(step, Estimator):
            with problems.at(*path, "steps", name, "method"):
                steps[name] = read_plan(step, cell, (*path, "steps", name), problems, True)
    return replace(estimator, method=estimator.method and method.name, options=options, steps=steps)


def plan_in_cell(plan: Estimator, values: Mapping[str, Any]) -> Estimator:
    method, steps = method_of(plan), dict(plan.steps)
    options = {
        name: method.read_option(name, option_value(value, values))
        for name, value in plan.options.items()
    }
    if options.get("test"):
        with within("test"):
            options["test"] = _with_numbers(options["test"], values)
    for name, step in steps.items():
        if isinstance(step, Estimator):
            with within("steps", name):
                steps[name] = plan_in_cell(step, values)
    # A default that is spelt out must not look like a changed estimator.
    return replace(plan, options=method.without_defaults(options), steps=steps)


def names_written(plan: Estimator) -> Iterator[Node]:
    """Every expression that is worked out over the data."""
    yield from plan.expressions()
    yield from (step for step in plan.steps.values() if not isinstance(step, Estimator))
    for fit in plan.fits():
        yield from fit.formula.expressions() if fit.formula else ()
        yield from map(Name, fit.formula.variables) if fit.formula else ()
        yield from (node for _, node in _row_options(fit))
        words = _WORD.findall(str(fit.options.get("test", "")).replace("'", " ").strip("[]"))
        yield from map(Name, words)


def definition(plan: Estimator, constants: Mapping[str, Any]) -> str | None:
    """What decides its results, beyond its method, formula and options. None if nothing does."""
    written = _written(plan)
    used = plan.formula.variables if plan.formula else ()
    others = {name: value for name, value in constants.items() if name not in used}
    if not (any(written.values()) or (others and any(_row_options(plan)))):
        return None
    return json.dumps([written, describe_values(constants)], sort_keys=True, default=repr)


def _written(plan: Estimator) -> dict[str, Any]:
    def text(item: Any) -> Any:
        if isinstance(item, Estimator):
            return [item.method, item.formula and item.formula.canonical(), item.options]
        if isinstance(item, Mapping):
            return {key: text(each) for key, each in item.items()}
        return canonical(item)

    return {part: text(getattr(plan, part)) for part in ("steps", "results", "diagnostics")}


def row_option_usage(fit: Estimator) -> Usage:
    return reduce(or_, (option_usage(name, [node]) for name, node in _row_options(fit)), Usage())


def _row_options(fit: Estimator) -> Iterator[tuple[str, Node]]:
    texts = {name: v for name, v in fit.options.items() if isinstance(v, str | list)}
    for name, entries in method_of(fit).expressions(texts).items():
        for entry in entries:
            with contextlib.suppress(InputError, TypeError):  # It is reported when it is bound.
                yield from ((name, node) for node in read_row_option(name, entry))


def _with_numbers(test: str | list[str], values: Mapping[str, Any]) -> str | list[str]:
    """``X == beta`` with the cell's value of beta."""

    def number(word: re.Match[str]) -> str:
        if word[0] not in values:
            return word[0]
        if not isinstance(value := evaluate(Name(word[0]), values), float):
            raise InputError(f"{word[0]} is a list, and a hypothesis needs numbers")
        return f"({value!r})" if value < 0 else repr(value)

    if isinstance(test, str):
        return _WORD.sub(number, test)
    return [_WORD.sub(number, each) for each in test]
