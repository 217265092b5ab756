"""An estimator's options, in all of its steps: read once, then given each cell's values."""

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
from simstudy.fitting.bound_fit import method_of, option_usage, read_row_option, within
from simstudy.fitting.usage import Tracer, Usage
from simstudy.generation.generator import describe_values
from simstudy.inference.estimates import TEST
from simstudy.inference.options import OPTION_TYPES, RESAMPLING
from simstudy.jobs.options import (
    EstimatorContext,
    load_function,
    option_value,
    our_keys,
    read_option,
    varies,
    with_call,
)
from simstudy.language.compiler import evaluate
from simstudy.language.formula_parser import read_term
from simstudy.language.names import BY_TERM
from simstudy.language.syntax import Name, Node, canonical
from simstudy.scenario.model import Estimator
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.sections.estimators import with_steps
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.function import NAME

_WORD = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\[[^\]]*\]|(?<![\w.])[^\W\d]\w*\b(?![.(])""")


def read_plan(
    estimator: Estimator,
    setting: EstimatorContext,
    path: KeyPath,
    problems: Problems,
    is_step: bool = False,
) -> Estimator:
    """With its functions loaded, and an `Expression` for each option that varies by cell."""
    if estimator.is_own:
        function = load_function(estimator, setting)
        ours = () if is_step else our_keys(function, estimator.options)
        keys = tuple(key for key in ("steps", "diagnostics") if key in ours)
        estimator, _ = with_steps(estimator, keys, setting.data, path, problems)
        estimator = with_call(estimator, function, setting, path, problems)
    method, options, steps = method_of(estimator), {}, dict(estimator.steps)
    for key, written in estimator.options.items():
        name = key.lower() if key.lower() in (*method.defaults, "terms") else key
        with problems.at(*path, key):
            if is_step and name in (*RESAMPLING, *OPTION_TYPES):
                raise InputError(f"{name} wraps all the steps, so give it to the estimator itself")
            if name == "terms" and estimator.method and not _is_own_option(method, name, written):
                estimator = replace(estimator, terms=_read_terms(written))
                continue
            if estimator.method is None and name not in method.defaults:
                hint = suggest(name, [*BY_TERM, "steps", "diagnostics", *method.defaults])
                raise InputError(f"an estimator without a method has no key '{name}'{hint}")
            options[name] = read_option(name, written, method, setting.cell)
    for term in () if is_step or setting.estimands is None else estimator.terms:
        if term not in (known := setting.estimands or (TEST,)) and not problems.affect("estimands"):
            problems.add((*path, "terms"), f"'{term}' is no estimand{suggest(term, known)}")
    for name, step in steps.items():
        if isinstance(step, Estimator):
            with problems.at(*path, "steps", name, "function" if step.is_column else "method"):
                steps[name] = read_plan(step, setting, (*path, "steps", name), problems, True)
    if not estimator.is_own:
        estimator = replace(estimator, method=estimator.method and method.name)
    return replace(estimator, options=options, steps=steps)


def _is_own_option(method: Method, name: str, written: Any) -> bool:
    try:
        method.read_option(name, written)
    except InputError:
        return name in method.defaults and not isinstance(written, Mapping)
    return True


def _read_terms(written: Any) -> dict[str, str]:
    if not (isinstance(written, Mapping) and all(isinstance(x, str) for x in written.values())):
        raise InputError("write it as {X: name}, with the fit's name for each estimand")
    return {read_term(str(name)): own for name, own in written.items()}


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
    if plan.call and varies(plan.call.arguments):
        plan = replace(
            plan, call=replace(plan.call, arguments=option_value(plan.call.arguments, values))
        )
    # A default that is spelt out must not look like a changed estimator.
    return replace(plan, options=method.without_defaults(options), steps=steps)


def names_written(plan: Estimator) -> Iterator[Node]:
    """Every expression that is worked out over the data."""
    yield from plan.expressions()
    yield from (step for step in plan.steps.values() if not isinstance(step, Estimator))
    for fit in plan.fits():
        yield from fit.formula.expressions() if fit.formula else ()
        yield from map(Name, fit.formula.variables) if fit.formula else ()
        yield from map(Name, _WORD.findall(fit.own_formula or "")) if fit is not plan else ()
        yield from (node for _, node in _row_options(fit))
        words = _WORD.findall(str(fit.options.get("test", "")).replace("'", " ").strip("[]"))
        yield from map(Name, words)


def definition(plan: Estimator, constants: Mapping[str, Any]) -> str | None:
    """What decides its results, beyond its method, formula and options. None if nothing does."""
    written = _written(plan)
    used = plan.formula.variables if plan.formula else ()
    others = {name: value for name, value in constants.items() if name not in used}
    if plan.call and (plan.options or plan.call.read):
        written["options"] = [plan.options, plan.call.read]
    if not (any(written.values()) or (others and any(_row_options(plan)))):
        return None
    return json.dumps(
        [written, describe_values(constants)], sort_keys=True, default=describe_object
    )


def describe_object(value: Any) -> str:
    """Text for an option that JSON cannot hold, without the address in a function's repr."""
    return fingerprint(value) if callable(value) else repr(value)


def _written(plan: Estimator) -> dict[str, Any]:
    def text(item: Any) -> Any:
        if isinstance(item, Estimator) and (call := item.call):  # Its code is compared apart.
            given = call.arguments, call.returns, call.read, item.terms
            return [
                call.function.code[NAME],
                item.own_formula,
                item.options,
                item.is_column,
                *given,
            ]
        if isinstance(item, Estimator):
            formula = item.formula and item.formula.canonical()
            return [item.method, formula, item.options, *filter(None, [item.terms])]
        if isinstance(item, Mapping):
            return {key: text(each) for key, each in item.items()}
        return canonical(item)

    written = {part: text(getattr(plan, part)) for part in ("steps", "results", "diagnostics")}
    # A store's record of an estimator with code in it names no method.
    return written | ({"method": plan.method} if plan.runs_user_code and not plan.is_own else {})


def row_option_usage(fit: Estimator) -> Usage:
    return reduce(
        or_, (option_usage(name, [node], Tracer()) for name, node in _row_options(fit)), Usage()
    )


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
