"""An estimator's options, which may depend on the cell, and the arguments of users' functions."""

import difflib
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError, suggest
from simstudy.estimators.method import Method
from simstudy.fitting.functions.answers import can_name_diagnostic
from simstudy.generation.own_process import as_argument, texts_in
from simstudy.inference.estimates import QUANTITIES
from simstudy.inference.options import OPTION_TYPES, RESAMPLING, TYPES
from simstudy.language.compiler import evaluate
from simstudy.language.names import Vocabulary
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, Node, Text, Vector
from simstudy.scenario.model import Estimator, FunctionCall, Line, LineFunction, Scenario
from simstudy.scenario.problems import KeyPath as Place
from simstudy.scenario.problems import Problems
from simstudy.user_code.fingerprint import fingerprint
from simstudy.user_code.function import UserFunction
from simstudy.user_code.loading import find_function
from simstudy.user_code.python.function import PythonFunction

_LITERAL = re.compile(r"[\d.]+(-[\d.]+)*|\d+/\d+/\d+")
"""A quoted number, a span such as 18-24, or a date."""


@dataclass(frozen=True)
class Expression:
    """An option's value that is an expression in a cell's values."""

    node: Node


def read_option(
    name: str, written: Any, method: Method | UserFunction, vocabulary: Vocabulary
) -> Any:
    """The value, with an `Expression` for each text that is one.

    Text that a built-in method accepts as it stands is text, so ``se: robust`` is not captured by
    a factor of that name.
    """
    value = _with_expressions(written, vocabulary)
    if isinstance(method, UserFunction):
        if type(method.defaults.get(name)) in (int, float):
            _explain_expression(value, vocabulary)
        return value
    try:
        method.read_option(name, written)
    except InputError as error:
        if name in method.defaults and varies(value):
            return value
        if "valid number" in str(error) or "valid integer" in str(error):
            _explain_expression(value, vocabulary)
        raise
    return written


def _explain_expression(value: Any, vocabulary: Vocabulary) -> None:
    """Raise the problem of text that stands for a number, and so was meant as an expression."""
    if isinstance(value, str) and (problems := vocabulary.problems(parse_expression(value))):
        raise InputError(problems[0]) from None


def expressions_in(value: Any) -> list[Node]:
    """The expressions by which an option varies."""
    if isinstance(value, list | Mapping):
        items = value.values() if isinstance(value, Mapping) else value
        return [node for item in items for node in expressions_in(item)]
    return [value.node] if isinstance(value, Expression) else []


def varies(value: Any) -> bool:
    return bool(expressions_in(value))


def option_value(value: Any, scope: Mapping[str, Any]) -> Any:
    match value:
        case Expression(Name(name)) if name in scope:
            result = as_argument(scope[name], scope)
        case Expression(node):
            result = as_argument(evaluate(node, scope), scope)
        case list():
            return [option_value(item, scope) for item in value]
        case Mapping():
            return {key: option_value(item, scope) for key, item in value.items()}
        case _:
            return value
    return result.tolist() if isinstance(result, np.ndarray) else result


def _with_expressions(value: Any, vocabulary: Vocabulary) -> Any:
    if isinstance(value, list):
        return [_with_expressions(item, vocabulary) for item in value]
    if isinstance(value, Mapping):
        return {key: _with_expressions(item, vocabulary) for key, item in value.items()}
    if not isinstance(value, str) or _LITERAL.fullmatch(value):
        return value
    if value in vocabulary.known:
        return Expression(Name(value))
    try:
        node = parse_expression(value)
    except InputError:
        return value
    is_text = isinstance(node, Text | Name) and value != "inf"
    return value if is_text or vocabulary.problems(node) else Expression(node)


READING = {
    "terms": "{X: name}, with the function's name for each estimand",
    "returns": "{estimate: name, se: name}, with the function's name for each result",
}
"""Keys that say how to read the result, unless the function has an argument of that name."""
_WRAPPERS = ("bootstrap", "permutations", "impute")
_FOR_ANY_FIT = ("steps", "diagnostics", "read", "subset", "per", "cross_fit", *_WRAPPERS)
_BESIDE_A_WRAPPER = (*RESAMPLING, *OPTION_TYPES, "cluster", "test")


class EstimatorContext(NamedTuple):
    """What the entries of estimators are read against.

    Attributes
    ----------
    cell, data
        What an expression of a cell's values may use, and one of the data.
    levels
        Of each factor, since a label that a function is given may name a file.
    estimands
        None on real data.
    """

    cell: Vocabulary
    data: Vocabulary
    folder: Path
    levels: Mapping[str, Any]
    estimands: tuple[str, ...] | None


def load_function(entry: Estimator, setting: EstimatorContext) -> UserFunction:
    assert entry.method is not None
    if entry.call:
        return entry.call.function
    texts = _texts(entry)
    labels = texts_in([levels for name, levels in setting.levels.items() if name in texts])
    function = find_function(entry.method, setting.folder, [*texts, *labels])
    if function.holds_a_generator:
        warnings.warn(
            f"{entry.label} uses a random generator of its own, which every worker starts "
            "afresh, so its draws repeat across replicates; take an argument named rng",
            stacklevel=2,
        )
    return function


def our_keys(function: UserFunction, options: Mapping[str, Any]) -> list[str]:
    """The options that simstudy applies around the function, and does not pass to it.

    A key that the function names goes to it. So does every key, if it is a user's own function
    that collects them. A library's function that collects them keeps all but those of any fit.
    """
    if function.takes_any and not function.is_library:
        return []
    free = [name for name in options if name not in function.options]
    is_wrapped = any(name in _WRAPPERS for name in free)
    is_wrapped |= "resampling" in free and str(options["resampling"]) == "jackknife"
    ours = {*_FOR_ANY_FIT, *(_BESIDE_A_WRAPPER if is_wrapped or not function.takes_any else ())}
    ours |= {"weights"} if function.is_learner else set()
    ours -= (
        {"subset"} if function.takes_any and not _is_expression(options.get("subset")) else set()
    )
    # A library's own clusters are also those that are resampled.
    shares_clusters = is_wrapped and function.is_library and "cluster" in {*options} - {*free}
    return [name for name in free if name in ours] + ["cluster"] * shares_clusters


def with_call(
    entry: Estimator,
    function: UserFunction,
    setting: EstimatorContext,
    path: Place,
    problems: Problems,
) -> Estimator:
    """The estimator with its `FunctionCall`, and only simstudy's own keys as its options."""
    ours = [] if entry.is_column else our_keys(function, entry.options)
    reading = {k: v for k, v in entry.options.items() if _is_reading(k, v, function)}
    arguments, options = {}, {name: entry.options[name] for name in ours}
    for name, written in entry.options.items():
        if name not in reading and (name not in ours or name in function.options):
            with problems.at(*path, name):
                arguments[name] = _argument(name, written, function, setting)
    if entry.own_formula and ("formula" in function.options or function.takes_any):
        arguments["formula"] = entry.own_formula
    for name in function.options:
        if function.arguments[name] and name not in (*arguments, *entry.options):
            raise InputError(f"{function.name} needs the option '{name}'")
    if wanted := function.condition(setting.cell.known, _texts(entry)):
        arguments.setdefault("condition", {name: Expression(Name(name)) for name in wanted})
    read = {}
    with problems.at(*path, "read"):
        read = _checked_codes(options.pop("read", {}), function)
    returns = reading.get("returns", {})
    call = FunctionCall(function, arguments, returns, read, gives_p_value=setting.estimands == ())
    # A function that was given as an object travels within its call.
    name, terms = f"<{function.name}>", reading.get("terms", {})
    return replace(entry, method=name, options=options, terms=terms, call=call)


def with_line_functions(scenario: Scenario, problems: Problems) -> Scenario:
    """The scenario with the function of each line of ``data`` loaded, and its options read."""
    cell, data = scenario.vocabulary(), scenario.data_vocabulary
    setting = EstimatorContext(cell, data, scenario.folder, scenario.factors, ())

    def loaded(line: Line) -> Line:
        if not line.function or line.function.loaded:
            return line
        with problems.at(*(path := ("data", line.key))):
            entry = line.function.entry
            entry = with_call(entry, load_function(entry, setting), setting, path, problems)
            call = entry.call
            assert call is not None
            if entry.terms or call.returns or call.function.is_learner:
                raise InputError("its function must return the values themselves, one a row")
            arguments = partial(option_value, call.arguments)
            function = LineFunction(entry, line.function.inputs, call.function, arguments)
            options = dict(sorted(call.arguments.items()))
            given = *map(Name, function.inputs), *map(_as_node, options.values())
            return Line(line.key, line.names, Call("function", given, (*options,)), None, function)
        return line

    if not any(line.function for line in scenario.recipe.lines):
        return scenario
    lines = tuple(map(loaded, scenario.recipe.lines))
    return replace(scenario, recipe=replace(scenario.recipe, lines=lines))


def _as_node(option: Any) -> Node:
    """An option as a tree, which shows the names that it uses and which a store can compare."""
    if isinstance(option, list | tuple | Mapping):
        return Vector(
            tuple(map(_as_node, option.items() if isinstance(option, Mapping) else option))
        )
    if isinstance(option, Expression):
        return option.node
    return Text(repr(option) if isinstance(option, str | int | float) else fingerprint(option))


def _texts(entry: Estimator) -> list[str]:
    """The texts of an entry that may name files, packages or other functions."""
    given = {key: each for key, each in entry.options.items() if key not in READING}
    return texts_in([entry.own_formula, given])


def _is_expression(text: Any) -> bool:
    try:
        return bool(parse_expression(text))
    except (InputError, TypeError):
        return False


def _is_reading(name: str, value: Any, function: UserFunction) -> bool:
    if name not in READING or name in function.options or not isinstance(value, Mapping):
        return False
    inner = [each.values() if isinstance(each, Mapping) else [each] for each in value.values()]
    is_flat = name == "returns" or not any(isinstance(each, Mapping) for each in value.values())
    return is_flat and all(isinstance(text, str) for texts in inner for text in texts)


def _checked_codes(read: Any, function: UserFunction) -> dict[str, Any]:
    form = "write it as {name: code}, with code that gives a number from fit"
    if not isinstance(read, Mapping):
        raise InputError(form)
    if read and function.is_batched:
        raise InputError("a batched function returns its own numbers")
    for name, given in read.items():
        codes = given.values() if isinstance(given, Mapping) and name in QUANTITIES else [given]
        if not can_name_diagnostic(name) or not all(isinstance(code, str) for code in codes):
            raise InputError(form)
        for code in codes if isinstance(function, PythonFunction) else ():
            try:
                compile(code, "<read>", "eval")
            except (SyntaxError, ValueError) as error:
                raise InputError(f"{name} is no Python expression: {error.args[0]}") from None
    if ("lower" in read) != ("upper" in read):
        raise InputError("it has only one of lower and upper")
    return dict(read)


def _argument(name: str, written: Any, function: UserFunction, setting: EstimatorContext) -> Any:
    if name == "rng" or (name not in function.options and not function.takes_any):
        if name in READING:
            raise InputError(f"write it as {READING[name]}")
        known = [*function.options, *_FOR_ANY_FIT]
        raise InputError(f"{function.name} has no option '{name}'{suggest(name, known)}")
    if "::" in function.name and (doubt := _doubt(name, function.options)):
        warnings.warn(f"{function.name} may ignore the option '{name}'; {doubt}", stacklevel=2)
    is_plain = setting.estimands is None and not setting.cell.known  # Real data have no cell.
    return written if is_plain else read_option(name, written, function, setting.cell)


def _doubt(name: str, arguments: list[str]) -> str | None:
    """Why an R function may ignore this option, as many do with further arguments."""
    if name in arguments:
        return None
    if name in _BESIDE_A_WRAPPER:
        return "simstudy applies it only beside bootstrap, permutations or impute"
    if name in (*TYPES, "se"):
        return "simstudy applies it only to its built-in methods"
    meant = difflib.get_close_matches(name, [*arguments, *_FOR_ANY_FIT], n=1, cutoff=0.8)
    return f"did you mean '{meant[0]}'?" if meant and not meant[0].startswith(name) else None
