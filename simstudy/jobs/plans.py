"""An estimator's options, in all of its steps: read once, then given each cell's values."""

import contextlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method
from simstudy.fitting.bound_fit import method_of, option_usage, read_row_option, within
from simstudy.fitting.usage import Tracer, Usage
from simstudy.generation.generator import describe_values
from simstudy.inference.estimates import TEST
from simstudy.inference.options import OPTION_TYPES, RESAMPLING, with_jackknife
from simstudy.jobs.folds import with_fold_clusters, with_shared_folds
from simstudy.jobs.options import (
    EstimatorContext,
    expressions_in,
    load_function,
    option_value,
    our_keys,
    read_option,
    varies,
    with_call,
)
from simstudy.language.compiler import evaluate
from simstudy.language.formula_parser import read_term
from simstudy.language.names import BY_TERM, with_fits
from simstudy.language.syntax import Name, Node, canonical, names_in
from simstudy.scenario.model import MOST_WRITTEN_OUT, Estimator, Repetition
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.sections.estimators import STEP_KEYS, knowing, with_repetition, with_steps
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.function import NAME, UserFunction

_WORD = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\[[^\]]*\]|(?<![\w.])[^\W\d]\w*\b(?![.(])""")


def read_plan(
    estimator: Estimator,
    setting: EstimatorContext,
    path: KeyPath,
    problems: Problems,
    is_step: bool = False,
) -> Estimator:
    """The estimator with its functions loaded, and an `Expression` for each varying option."""
    function = load_function(estimator, setting) if estimator.is_own else None
    if _takes_our_errors(function or method_of(estimator)):
        with problems.at(*path, "se"):
            options = with_jackknife(estimator.options)
            if is_step and options.keys() != estimator.options.keys():
                raise InputError("the jackknife wraps all the steps, so give it to the estimator")
            estimator = replace(estimator, options=options)
    if function and is_step:
        keys = tuple(key for key in STEP_KEYS if key not in function.options)
        keys = keys if estimator.options.keys() & {"for", "by"} & {*keys} else keys[:-1]
        estimator, _ = with_repetition(estimator, keys, setting.data, path, problems)
    elif function:
        ours = our_keys(function, estimator.options)
        keys = tuple(key for key in (*STEP_KEYS, "diagnostics") if key in ours)
        estimator, _ = with_steps(estimator, keys, setting.data, path, problems)
    setting = _inside(estimator, setting)
    estimator = with_fold_clusters(estimator, function, path, problems)
    if function:
        estimator = with_call(estimator, function, setting, path, problems)
    method, options, steps = method_of(estimator), {}, dict(estimator.steps)
    is_fit = estimator.method or estimator.model
    for key, written in estimator.options.items():
        name = key.lower() if key.lower() in (*method.defaults, "terms") else key
        with problems.at(*path, key):
            if is_step and name in (*RESAMPLING, *OPTION_TYPES) and written != "profile":
                raise InputError(f"{name} wraps all the steps, so give it to the estimator itself")
            if name == "terms" and is_fit and not _is_own_option(method, name, written):
                estimator = replace(estimator, terms=_read_terms(written))
                continue
            if not is_fit and name not in method.defaults:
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
        setting = setting._replace(data=knowing(setting.data, name, step))
    if not estimator.is_own:
        estimator = replace(estimator, method=estimator.method and method.name)
    plan = replace(estimator, options=options, steps=steps)
    return plan if is_step else with_shared_folds(plan, path, problems)


def _takes_our_errors(method: Method | UserFunction) -> bool:
    """Whether ``se: jackknife`` is for simstudy to apply."""
    if isinstance(method, Method):
        return method.bootstrap and "jackknife" not in method.own_errors
    return "se" not in method.options and (method.is_library or not method.takes_any)


def _inside(entry: Estimator, setting: EstimatorContext) -> EstimatorContext:
    """The context inside ``for``, where options may use the names whose lists are known."""
    each, cell, data = entry.repetition.each, setting.cell, with_fits(setting.data, [])
    known = [name for name, node in each.items() if not cell.problems(node)]
    return setting._replace(
        cell=replace(cell, known=[*cell.known, *known]),
        data=replace(data, known=[*data.known, *each]),
    )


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


def plan_in_cell(plan: Estimator, values: Mapping[str, Any], copies: int = 1) -> Estimator:
    """The plan with a cell's values. ``copies`` is how often ``for`` has written it out."""
    each = plan.repetition.each
    used = each and {name for node in option_expressions(plan) for name in names_in(node)}
    if not (names := [name for name in each if name in used]):
        return _in_cell(plan, values, copies)
    with within("for"):
        lists = [np.atleast_1d(evaluate(each[name], values)) for name in names]
        if (copies := copies * len(lists[0])) > MOST_WRITTEN_OUT:
            raise InputError(f"options may depend on {MOST_WRITTEN_OUT:,} entries at most")
    entries = ([x.item() if x.size == 1 else x for x in at] for at in zip(*lists, strict=False))
    written = tuple(
        _in_cell(plan, {**values, **dict(zip(names, at, strict=True))}, copies) for at in entries
    )
    return replace(written[0], repetition=replace(plan.repetition, written_out=written))


def option_expressions(plan: Estimator) -> Iterator[Node]:
    """The expressions of its options, arguments and hypotheses that a cell works out."""
    for fit in plan.fits():
        yield from expressions_in([fit.options, fit.call and fit.call.arguments])
        words = _WORD.findall(str(fit.options.get("test", "")).replace("'", " ").strip("[]"))
        yield from map(Name, words)


def _in_cell(plan: Estimator, values: Mapping[str, Any], copies: int) -> Estimator:
    method, steps = method_of(plan), dict(plan.steps)
    options = {
        name: method.read_option(name, option_value(value, values))
        for name, value in plan.options.items()
    }
    if options.get("test"):
        with within("test"):
            seen = {k: v for k, v in values.items() if not (plan.model and k in plan.model.names)}
            options["test"] = _with_numbers(options["test"], seen)
    for name, step in steps.items():
        if isinstance(step, Estimator):
            with within("steps", name):
                steps[name] = plan_in_cell(step, values, copies)
    if plan.call and varies(plan.call.arguments):
        plan = replace(
            plan, call=replace(plan.call, arguments=option_value(plan.call.arguments, values))
        )
    # A default that is spelt out must not look like a changed estimator.
    return replace(plan, options=method.without_defaults(options), steps=steps)


def names_written(plan: Estimator) -> Iterator[Node]:
    """Every expression that is worked out over the data."""
    yield from plan.expressions()
    yield from plan.step_expressions()
    for fit in plan.fits():
        yield from fit.repetition.groups
        for formula in fit.formulas:
            yield from (*formula.expressions(), *map(Name, formula.variables))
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
    if plan.model:
        written["model"] = plan.model.canonical()
    if repeated := _repetition(plan):
        written["repetition"] = repeated
    if not (any(written.values()) or (others and any(_row_options(plan)))):
        return None
    return json.dumps(
        [written, describe_values(constants)], sort_keys=True, default=describe_object
    )


def describe_object(value: Any) -> str:
    """Text for an option that JSON cannot hold, without the address in a function's repr."""
    return fingerprint(value) if callable(value) else repr(value)


def _repetition(fit: Estimator) -> dict[str, Any]:
    given = fit.repetition
    lists = {"by": given.by, "per": given.per, "cluster": given.clusters}
    lists |= {"cross_fit": (given.folds,), "value": (given.value,)}  # type: ignore[dict-item]
    lists |= {f"for {name}": (node,) for name, node in given.each.items()}
    return {key: list(map(canonical, nodes)) for key, nodes in lists.items() if any(nodes)}


def _written(plan: Estimator) -> dict[str, Any]:
    def text(item: Any) -> Any:
        if isinstance(item, Estimator) and (repeated := _repetition(item)):
            entries = item.repetition.written_out or [item]
            plain = (replace(each, repetition=Repetition()) for each in entries)
            return [repeated, *([text(each), text(each.steps)] for each in plain)]
        if isinstance(item, Estimator) and (call := item.call):  # Its code is compared apart.
            given = call.arguments, call.returns, call.read, item.terms
            return [
                call.function.code.get(NAME, call.function.name),
                item.own_formula,
                item.options,
                item.is_column,
                *given,
            ]
        if isinstance(item, Estimator):
            fitted = item.formula or item.model
            formula = fitted and fitted.canonical()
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
