"""The ``estimators`` section. Whether a method suits its formula and options is checked later."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError

from simstudy.errors import InputError, suggest
from simstudy.language.formula import Formula
from simstudy.language.formula_parser import parse_formula, read_term
from simstudy.language.names import BY_TERM, SIZED, Vocabulary, with_fits
from simstudy.language.parser import read_name
from simstudy.language.syntax import Call, Name, Node, rewrite
from simstudy.scenario.model import RESAMPLED, Estimator
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.schema import Count
from simstudy.scenario.sections.expressions import checked, declared_names, read_equation
from simstudy.scenario.sections.repetition import OF_A_STEP, OF_ANY_FIT, read_repetition
from simstudy.scenario.sections.unknowns import is_model, with_model

MOST_DIAGNOSTICS = 50

_NEEDS = {"se": "estimate", "df": "se", "lower": "upper", "upper": "lower"}


def read_results(
    given: Mapping[str, Any],
    options: Mapping[str, Any],
    data: Vocabulary,
    path: KeyPath,
    problems: Problems,
) -> dict[str, Node | Mapping[str, Node]]:
    if not given:
        guesses = (suggest(key, ["method", *BY_TERM]) for key in options)
        hint = next((guess for guess in guesses if "mean" in guess), "")
        others = f"; it has {', '.join(options)}{hint}" if options else ""
        raise InputError(f"it needs the key 'method', or a result such as 'estimate'{others}")
    results: dict[str, Node | Mapping[str, Node]] = {}
    for quantity in filter(given.__contains__, BY_TERM):
        place, entry = (*path, quantity), given[quantity]
        is_late = quantity in ("lower", "upper", "p_value") and "estimate" in given
        check = partial(_resampled_problems, is_allowed=is_late and "bootstrap" in options)
        data = replace(data, calls={**data.calls, RESAMPLED.function: check})
        if _NEEDS.get(quantity, quantity) not in given:
            problems.add(place, f"it needs '{_NEEDS[quantity]}' too")
        if isinstance(entry, Mapping) and entry:
            results[quantity] = _by_term(entry, data, place, problems)
        else:
            results[quantity] = _result(entry, data, place, problems)
    mapped = {name: each for name, each in results.items() if isinstance(each, Mapping)}
    first = next(iter(mapped), "")
    for quantity, terms in mapped.items():
        if terms.keys() != mapped[first].keys():
            expected = ", ".join(mapped[first])
            problems.add((*path, quantity), f"it must have the terms that {first} has: {expected}")
    return results


def _resampled_problems(call: Call, data: Vocabulary, is_allowed: bool) -> Iterator[str]:
    if call.operands not in ((Name("estimate"),), RESAMPLED.operands):
        yield "write resampled(estimate)"
    elif not is_allowed:
        yield "resampled(estimate) is for lower, upper and p_value, beside estimate and bootstrap"


def _result(entry: Any, data: Vocabulary, path: KeyPath, problems: Problems) -> Node:
    """In ``resampled(estimate)``, the word is no variable."""
    written = Call(RESAMPLED.function, (Name("estimate"),))
    node = checked(entry, data, path, problems)
    return rewrite(node, lambda part: RESAMPLED if part == written else None)


def read_diagnostics(
    given: Any, data: Vocabulary, path: KeyPath, problems: Problems
) -> dict[str, Node]:
    path = (*path, "diagnostics")
    if given is not None and not (isinstance(given, Mapping) and len(given) <= MOST_DIAGNOSTICS):
        problems.add(path, f"write one 'name: expression' a line, {MOST_DIAGNOSTICS} at most")
        return {}
    diagnostics = {}
    for name, entry in (given or {}).items():
        with problems.at(*path, name):
            diagnostics[read_name(str(name))] = checked(entry, data, (*path, name), problems)
    return diagnostics


def _by_term(
    given: Mapping[str, Any], data: Vocabulary, path: KeyPath, problems: Problems
) -> dict[str, Node]:
    nodes = {}
    for key, entry in given.items():
        problems.places.alias((*path, key), (*path, term := read_term(str(key))))
        nodes[term] = _result(entry, data, (*path, key), problems)
    return nodes


MOST_ESTIMATORS = 200
MOST_STEPS = 100
STEP_KEYS = (*OF_A_STEP, *OF_ANY_FIT, "steps")

_KEYS = ("method", "formula", "where", "replicates", "timeout")
_LIMITS: dict[str, tuple[Any, str]] = {
    "replicates": (Count, "a positive whole number"),
    "timeout": (Annotated[float, Field(gt=0, allow_inf_nan=False)], "a positive number of seconds"),
}


def read_estimators(
    given: Mapping[str, Any], cell: Vocabulary, data: Vocabulary, problems: Problems
) -> dict[str, Estimator]:
    """The estimators that can be read. Conditions may use ``cell``, and formulas ``data``."""
    if len(given) > MOST_ESTIMATORS:
        problems.add(("estimators",), f"there are {len(given)}; the limit is {MOST_ESTIMATORS}")
        return {}
    estimators = {}
    for label, entry in given.items():
        with problems.at("estimators", label):
            estimators[label] = read_estimator(label, entry, cell, data, problems)
    return estimators


def read_estimator(
    label: str, entry: Any, cell: Vocabulary, data: Vocabulary, problems: Problems
) -> Estimator:
    path, before = ("estimators", label), len(problems)
    if not label:
        raise InputError("an estimator needs a label")
    if not isinstance(entry, Mapping):
        entry = {"method": entry}
    keys, options = _taken(entry, _KEYS, path, problems)
    estimator = Estimator(label, _method(keys), None, options)
    if estimator.method is None and is_model(options):
        rest = partial(with_steps, keys=(*STEP_KEYS, "diagnostics"), path=path, problems=problems)
        estimator = with_model(estimator, rest, data, path, problems)
    elif not estimator.is_own:  # Which keys go to a function is known only once it is loaded.
        estimator = _built_in(estimator, keys.get("formula"), data, path, problems)
    elif keys.get("formula") is not None:  # It may be in another grammar.
        estimator = replace(estimator, own_formula=str(keys["formula"]))
    if keys.get("where") is not None:
        where = checked(keys["where"], cell, (*path, "where"), problems)
        estimator = replace(estimator, where=where)
    estimator = replace(estimator, is_sound=len(problems) == before)
    if "timeout" in keys and not estimator.runs_user_code:
        problems.add((*path, "timeout"), "only your own functions take a time limit")
    for key in _LIMITS.keys() & keys.keys():
        kind, words = _LIMITS[key]
        try:
            estimator = replace(estimator, **{key: TypeAdapter(kind).validate_python(keys[key])})
        except ValidationError:
            problems.add((*path, key), f"should be {words}, not {keys[key]!r:.60}")
    return estimator


def _taken(
    entry: Mapping[Any, Any], names: tuple[str, ...], path: KeyPath, problems: Problems
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The entries with these keys in any letter case, and the others."""
    found, others = {}, {}
    for key, value in entry.items():
        if (name := str(key).lower()) not in names:
            others[str(key)] = value
        elif name in found:
            problems.add((*path, key), "this key is repeated")
        else:
            found[name] = value
            problems.places.alias((*path, key), (*path, name))
    return found, others


def _method(keys: Mapping[str, Any]) -> Any:
    method = keys.get("method")
    if method is None and keys.get("formula") is None:
        return None
    if not isinstance(method, str) and not callable(method):
        raise InputError("it needs the key 'method', with a name or file.py:function")
    return method


def with_steps(
    estimator: Estimator, keys: tuple[str, ...], data: Vocabulary, path: KeyPath, problems: Problems
) -> tuple[Estimator, Vocabulary]:
    """The estimator with these keys of steps and diagnostics read, and the names after them."""
    given, options = _taken(estimator.options, keys, path, problems)
    steps, data = _read_steps(given.get("steps"), data, (*path, "steps"), problems)
    diagnostics = read_diagnostics(given.get("diagnostics"), data, path, problems)
    for key in filter(given.__contains__, OF_A_STEP):
        problems.add((*path, key), "this gives several results, so put the fit under steps")
    if "per" in given and estimator.method is None and not estimator.model:
        problems.add((*path, "per"), "it chooses the rows of a fit; in results, use per(g, ...)")
    repetition, _ = read_repetition(given, data, path, problems)
    found = replace(estimator, options=options, steps=steps, diagnostics=diagnostics)
    return replace(found, repetition=repetition), data


def with_repetition(
    step: Estimator, keys: tuple[str, ...], data: Vocabulary, path: KeyPath, problems: Problems
) -> tuple[Estimator, Vocabulary]:
    """The step with these of the `STEP_KEYS` read, and what its formula may use."""
    given, options = _taken(step.options, keys, path, problems)
    repetition, data = read_repetition(given, data, path, problems)
    step = replace(step, options=options, repetition=repetition)
    if "cross_fit" in given and (step.is_column or "value" in given):
        problems.add((*path, "cross_fit"), "it needs a fit that predicts, with the key 'method'")
    if "steps" in given:
        if not given.keys() & OF_A_STEP:
            problems.add((*path, "steps"), "a step has steps of its own only with 'for' or 'by'")
        steps, data = _read_steps(given["steps"], data, (*path, "steps"), problems)
        step = replace(step, steps=steps)
    if "value" in given:
        for key in [*options, *given.keys() & {"per"}]:
            problems.add((*path, key), "beside 'value', a step takes only 'for', 'by' and 'steps'")
        value = checked(given["value"], data, (*path, "value"), problems)
        step = replace(step, options={}, repetition=replace(repetition, value=value))
    return step, data


def knowing(data: Vocabulary, name: str, step: Node | Estimator) -> Vocabulary:
    """What may be used after this step."""
    if isinstance(step, Estimator) and not (step.is_column or step.repetition.value):
        return with_fits(data, [name])
    return replace(data, known=[*data.known, name])


def _built_in(
    estimator: Estimator, formula: Any, data: Vocabulary, path: KeyPath, problems: Problems
) -> Estimator:
    estimator, data = with_steps(estimator, (*STEP_KEYS, "diagnostics"), data, path, problems)
    # With a method, se and df are among its options.
    stated = [key for key in BY_TERM if estimator.method is None or key not in ("se", "df")]
    if str(estimator.options.get("se")) == "jackknife" and "jackknife" not in data.known:
        stated = [key for key in stated if key not in ("se", "df")]
    keys, options = _taken(estimator.options, tuple(stated), path, problems)
    estimator = replace(estimator, options=options)
    if keys.get("se") == "stacked" and "stacked" not in data.known:
        options |= {key: keys.pop(key) for key in ("se", "df") if key in keys}
        if keys.keys() != {"estimate"}:
            raise InputError("se: stacked needs 'estimate'; leave out lower, upper and p_value")
    if estimator.method is None:
        return replace(estimator, results=read_results(keys, options, data, path, problems))
    if is_model(options):
        raise InputError("a model with unknowns takes no method; give it one or the other")
    for key in keys:
        cause = "a method gives its own results; to work on them, put the fit under steps"
        problems.add((*path, key), cause)
    return replace(estimator, formula=_read_formula(formula, data, path, problems))


def _read_steps(
    given: Any, data: Vocabulary, path: KeyPath, problems: Problems
) -> tuple[dict[str, Node | Estimator], Vocabulary]:
    """The steps, and what may be used after them."""
    if given is not None and not (isinstance(given, Mapping) and len(given) <= MOST_STEPS):
        problems.add(path, f"write one 'name: expression or fit' a line, {MOST_STEPS} at most")
        return {}, replace(with_fits(data, []), complete=False)
    steps: dict[str, Node | Estimator] = {}
    fits: list[str] = []
    names = (_sized(str(key))[0] for key in given or {})
    later = dict.fromkeys(names, "is a later step, so it cannot be used yet")
    data = replace(data, elsewhere={**data.elsewhere, **later})
    for key, entry in (given or {}).items():
        place, (name, length) = (*path, str(key)), _sized(str(key))
        problems.places.alias(place, (*path, name))
        with problems.at(*place):
            if read_name(name) in data.known or name in data.fits:
                raise InputError(f"'{name}' is already a variable, a factor or a parameter")
            if length is not None and isinstance(entry, Mapping):
                raise InputError("only an expression takes a length; repeat a fit with 'for'")
        if _is_equation(entry):
            steps[name] = read_equation(name, entry, with_fits(data, fits), place, problems)
        elif isinstance(entry, Mapping):
            with problems.at(*place):
                steps[name] = _read_fit(name, entry, with_fits(data, fits), place, problems)
        else:
            known = with_fits(data, fits)
            steps[name] = node = checked(entry, replace(known, may_draw=True), place, problems)
            if length is not None:
                steps[name] = Call(SIZED, (node, checked(length, known, place, problems)))
        if isinstance(entry, Mapping) and not (
            _is_column(entry) or _is_value(entry) or _is_equation(entry)
        ):
            fits = [*fits, name]
        else:
            data = replace(data, known=[*data.known, name])
    return steps, with_fits(data, fits)


def _sized(key: str) -> tuple[str, str | None]:
    """The name in ``a`` or ``a[1000]``, and any length."""
    names, length = declared_names(key)
    return key if length is None else names[0], length


def _read_fit(
    name: str, entry: Mapping[str, Any], data: Vocabulary, path: KeyPath, problems: Problems
) -> Estimator:
    if _is_value(entry):
        step = Estimator(name, None, None, entry)
        return with_repetition(step, (*STEP_KEYS, "value"), data, path, problems)[0]
    kind = "function" if _is_column(entry) else "method"
    keys, options = _taken(entry, (kind, "formula"), path, problems)
    method = keys.get(kind)
    if not keys and is_model(options):
        rest = partial(with_repetition, keys=STEP_KEYS, path=path, problems=problems)
        repeats = not {str(key).lower() for key in options}.isdisjoint(OF_A_STEP)
        return with_model(Estimator(name, None, None, options), rest, data, path, problems, repeats)
    if not isinstance(method, str) and not callable(method):
        raise InputError(
            "a step is an expression, a fit with the keys 'method' and 'formula', "
            "{solve: equation, between: [low, high]}, "
            "{for: {name: list}, value: expression} or {function: file.py:name}"
        )
    fit = Estimator(name, method, None, options, is_column=kind == "function")
    if fit.is_own:
        text = keys.get("formula")
        return replace(fit, own_formula=None if text is None else str(text))
    fit, data = with_repetition(fit, STEP_KEYS, data, path, problems)
    return replace(fit, formula=_read_formula(keys.get("formula"), data, path, problems))


def _is_equation(entry: Any) -> bool:
    keys = {str(key).lower() for key in entry} if isinstance(entry, Mapping) else set()
    return "solve" in keys and not keys & {"method", "function"}


def _is_value(entry: Mapping[str, Any]) -> bool:
    keys = {str(key).lower() for key in entry}
    return "value" in keys and bool(keys & {*OF_A_STEP}) and not keys & {"method", "function"}


def _is_column(entry: Mapping[str, Any]) -> bool:
    keys = {str(key).lower() for key in entry}
    return "function" in keys and "method" not in keys


def _read_formula(text: Any, data: Vocabulary, path: KeyPath, problems: Problems) -> Formula | None:
    if text is None:
        problems.add(path, "it needs the key 'formula'")
        return None
    with problems.at(*path, "formula"):
        formula = parse_formula(str(text))
        found = [
            problem + (formula.hint_for(node.name) if isinstance(node, Name) else "")
            for node in formula.expressions()
            for problem in data.problems(node)
        ]
        problems.add((*path, "formula"), *found)
        return None if found else formula
    return None
