"""The sections that hold expressions: parameters, rows, data, keep, estimands and exclusions."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError
from simstudy.language.calls.registry import function_of
from simstudy.language.formula import term_name
from simstudy.language.formula_parser import parse_formula
from simstudy.language.names import Vocabulary
from simstudy.language.parser import read_expression, read_name
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Operation,
    Text,
    calls_in,
    names_in,
    walk,
    with_dummy,
)
from simstudy.language.values import split_column_name
from simstudy.scenario.model import Calibration, Estimator, Line, LineFunction, Unit
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.schema import known_keys

MOST_LINES_WITH_LAGS = 300

BROKEN: Node = Name("missing")
"""Stands for an expression that could not be read, so that its name is still defined."""
_LATER = "is used before it is defined"
_ONLY_LAGGED = _LATER + "; {}take its value in the row before, lag({})"
_BY_SUBJECT = "is a variable under data, with a value for each subject"


def checked(value: Any, vocabulary: Vocabulary, path: KeyPath, problems: Problems) -> Node:
    with problems.at(*path):
        node = read_expression(value)
        problems.add(path, *(found := vocabulary.problems(node)))
        return BROKEN if found else node
    return BROKEN


def declared_names(key: str) -> tuple[tuple[str, ...], str | None]:
    """The names in a key of ``data`` (``X``, ``u, v`` or ``Z[k]``), and a block's width."""
    if block := re.fullmatch(r"([^\[,]*)\[(.*)\]", key):
        return (block[1].strip(),), block[2]
    return tuple(name.strip() for name in key.strip("()").split(",")), None


def read_parameters(
    given: Mapping[str, Any], factors: Vocabulary, data: Vocabulary, problems: Problems
) -> dict[str, Node | Calibration]:
    """The parameters. The first may use ``factors``, and ``data`` is everything in the file."""
    parameters: dict[str, Node | Calibration] = {}
    elsewhere = dict.fromkeys(data.known, _BY_SUBJECT) | dict.fromkeys(given, _LATER)
    known = dict.fromkeys(factors.known)
    earlier = replace(factors, known=known, elsewhere=elsewhere)
    for name, value in given.items():
        path = ("parameters", name)
        with problems.at(*path):
            if read_name(name) in factors.known:
                raise InputError(f"'{name}' is also a factor")
        if isinstance(value, Mapping):
            parameters[name] = _read_calibration(value, earlier, data, path, problems)
        else:
            parameters[name] = checked(value, earlier, path, problems)
        known[name] = None
    return parameters


def _read_calibration(
    given: Mapping[str, Any],
    earlier: Vocabulary,
    data: Vocabulary,
    path: KeyPath,
    problems: Problems,
) -> Node | Calibration:
    keys = known_keys(given, ["solve", "between"], path, problems)
    limits = keys.get("between")
    if "solve" not in keys or not isinstance(limits, list) or len(limits) != 2:
        problems.add(path, "write {solve: left == right, between: [low, high]}")
        return BROKEN
    low, high = (checked(limit, earlier, (*path, "between"), problems) for limit in limits)
    equation = checked(keys["solve"], data, (*path, "solve"), problems)
    if isinstance(equation, Operation) and equation.symbol == "==":
        return Calibration(Operation("-", equation.operands), low, high)
    if equation is not BROKEN:
        problems.add((*path, "solve"), "write an equation, as in mean(Y > C) == 0.3")
    return BROKEN


def read_equation(
    name: str, given: Mapping[str, Any], data: Vocabulary, path: KeyPath, problems: Problems
) -> Node:
    """The step ``solve``, as a call of ``root``."""
    otherwise = [str(key) for key in given if str(key).lower() == "otherwise"]
    if otherwise and given[otherwise[0]] != "nearest":
        problems.add((*path, otherwise[0]), "it can only be nearest, which takes the nearer limit")
    rest = {key: value for key, value in given.items() if key not in otherwise}
    found = _read_calibration(rest, data, replace(data, known=[*data.known, name]), path, problems)
    if not isinstance(found, Calibration):
        return BROKEN
    if name not in names_in(found.gap):
        problems.add((*path, "solve"), f"it must contain its unknown, the step's name {name}")
    operands = found.gap, Name(name), found.low, found.high, *[Name("true")] * len(otherwise)
    return with_dummy(Call("root", operands, ("nearest",) * len(otherwise)))


def read_lines(
    given: Mapping[str, Any],
    units: Collection[str],
    cell: Vocabulary,
    data: Vocabulary,
    problems: Problems,
) -> tuple[Line, ...]:
    """The lines of ``data``. Only a lag may look at a variable before its line."""
    lines = []
    declared = {key: declared_names(key) for key in given}
    defined = (name for names, _ in declared.values() for name in names)
    later = {name: _ONLY_LAGGED.format("move its line up, or ", name) for name in defined}
    known = dict.fromkeys([*cell.known, *units])
    blocks: set[str] = set()
    lagged = replace(data, may_draw=True, complete=cell.complete)
    earlier = replace(lagged, known=known, blocks=blocks, elsewhere=later, lagged=lagged)
    all_blocks = [names[0] for names, width in declared.values() if width is not None]
    for key, (names, width) in declared.items():
        path = ("data", key)
        later.update({name: _ONLY_LAGGED.format("", name) for name in names})
        expression, function = BROKEN, None
        if isinstance(given[key], Mapping):
            inputs = tuple(name for name in known if name not in cell.known)
            with problems.at(*path):
                function = LineFunction(_read_function(key, given[key], cell), inputs)
                expression = Call("function", tuple(map(Name, inputs)))
        else:
            expression = checked(given[key], earlier, path, problems)
        with problems.at(*path):
            _check_resampling(expression, width)
            _check_new_names(names, known, cell, all_blocks)
        count = None if width is None else checked(width, cell, path, problems)
        lines.append(Line(key, names, expression, count, function))
        known.update(dict.fromkeys(names))
        blocks.update(names if width is not None else ())
    if len(lines) > MOST_LINES_WITH_LAGS and any(
        function_of(call).looks_back for line in lines for call in calls_in(line.expression)
    ):
        problems.add(("data",), f"with lags, it may have {MOST_LINES_WITH_LAGS} lines at most")
    return tuple(lines)


def _read_function(key: str, given: Mapping[Any, Any], cell: Vocabulary) -> Estimator:
    options = {"function" if str(k).lower() == "function" else str(k): v for k, v in given.items()}
    reference = options.pop("function", None)
    if not isinstance(reference, str) and not callable(reference):
        raise InputError("a line is an expression, or {function: file.py:name}")
    if declared_names(key) != ((key,), None):
        raise InputError("a function gives one variable, so write a line for each")
    if cell.r_stream:
        raise InputError("rng: r cannot match a function, which has random numbers of its own")
    return Estimator(key, reference, None, options, is_column=True)


def resampled_file(expression: Node) -> str | None:
    match expression:
        case Call("resample", (Text(file),)) | Call("fixed", (Call("resample", (Text(file),)),)):
            return file
    return None


def is_fixed_resample(expression: Node) -> bool:
    return bool(resampled_file(expression)) and getattr(expression, "function", "") == "fixed"


def _check_resampling(expression: Node, width: str | None) -> None:
    if any(call.function == "resample" for call in calls_in(expression)) and (
        resampled_file(expression) is None or width is not None
    ):
        raise InputError(
            "resample stands alone on its line, as in age, sex: resample('cohort.csv')"
        )


def _check_new_names(
    names: tuple[str, ...], known: Mapping[str, None], cell: Vocabulary, blocks: list[str]
) -> None:
    for name in names:
        if read_name(name) in cell.known:
            raise InputError(f"'{name}' is also a factor or a parameter")
        if name in known or names.count(name) > 1:
            raise InputError(f"'{name}' is defined twice")
        if (block := split_column_name(name)[0]) in blocks:
            raise InputError(f"'{name}' is also the name of a column of the block {block}")


def read_estimands(
    given: Mapping[str, Any], data: Vocabulary, problems: Problems
) -> dict[str, Node]:
    estimands = {}
    for key, value in given.items():
        problems.places.alias(("estimands", key), ("estimands", term := _term(key)))
        estimands[term] = checked(value, data, ("estimands", key), problems)
    return estimands


def _term(key: str) -> str:
    """The term as a model names it, whatever the spacing."""
    if key.strip("()").lower() == "intercept" and key != "intercept":
        return "Intercept"
    try:
        (term,) = parse_formula(f"_ ~ 0 + {key}").exogenous
    except ValueError:
        return key
    return key if "[" in key else term_name(term)


MOST_UNITS = 10
_TOO_LATE = "is under data, which is drawn after the rows; to drop rows that it picks, use keep"


def read_units(
    given: Mapping[str, Any], cell: Vocabulary, data: Vocabulary, problems: Problems
) -> tuple[Unit, ...]:
    """The units of ``rows``. A size may use a cell's values and the units outside it."""
    if len(given) > MOST_UNITS:
        problems.add(("rows",), f"there are {len(given)} units; the limit is {MOST_UNITS}")
    elsewhere = dict.fromkeys(data.known, _TOO_LATE)
    elsewhere |= dict.fromkeys(given, "is not outside this unit; list units outermost first")
    known = dict.fromkeys(cell.known)
    outer = replace(cell, known=known, elsewhere=elsewhere, may_draw=True)
    units = []
    for name, value in given.items():
        size, is_crossed = BROKEN, False
        with problems.at("rows", name):
            if read_name(name) in cell.known:
                raise InputError(f"'{name}' is also a factor or a parameter")
            match node := read_expression(value):
                case Call("crossed", (inner,), ()):
                    node, is_crossed = inner, True
            _refuse_resampling(node)
            problems.add(("rows", name), *(found := outer.problems(node)))
            size = BROKEN if found else node
        units.append(Unit(name, size, is_crossed))
        known[name] = None
    return tuple(units)


def read_keep(given: Any, data: Vocabulary, problems: Problems) -> Node | None:
    if given is None:
        return None
    if isinstance(given, list):
        problems.add(("keep",), "write one condition on the rows; join several with 'and'")
        return BROKEN
    node = checked(given, replace(data, may_draw=True), ("keep",), problems)
    with problems.at("keep"):
        _refuse_resampling(node)
    return node


def _refuse_resampling(node: Node) -> None:
    if any(isinstance(part, Call) and part.function == "resample" for part in walk(node)):
        raise InputError("resample stands alone on a line of data")
