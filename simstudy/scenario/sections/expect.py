"""The ``expect`` block beside the rest of its scenario: the cells concerned, and the mistakes."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.conditions import is_true
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Node
from simstudy.scenario.measure_names import DIAGNOSTIC_SUFFIXES, MEASURE_NAMES
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Path
from simstudy.scenario.specs.expect import ABSOLUTE, TRENDS, Claim, Expectation, ExpectSpec

Levels = Mapping[str, Any]


def cells_of(expectation: Expectation, scenario: Scenario) -> list[Levels]:
    """The levels of each cell that an expectation concerns."""
    if expectation.where is None:
        return [cell.levels for cell in scenario.cells]
    condition = _checked(expectation.where, scenario)
    needed = scenario.parameters_behind(scenario.recipe.names_in(condition))
    return [
        cell.levels
        for cell in scenario.cells
        if is_true(condition, scenario.evaluate(needed, scenario.scope(cell.levels)))
    ]


def steps(cells: list[Levels], factor: str, scenario: Scenario) -> list[tuple[Levels, Levels]]:
    """Pairs of cells that differ only by one step up ``factor``. Labels go as they are listed."""
    levels = scenario.factors[factor]
    ordered = levels if isinstance(levels[0], str) else sorted(levels)
    position = {level: i for i, level in enumerate(ordered)}
    pairs = []
    last: dict[tuple[Any, ...], Levels] = {}
    for cell in sorted(cells, key=lambda cell: position[cell[factor]]):
        others = tuple(level for name, level in cell.items() if name != factor)
        if others in last:
            pairs.append((last[others], cell))
        last[others] = cell
    return pairs


def problems(spec: ExpectSpec, scenario: Scenario) -> Iterator[tuple[Path, str]]:
    """Mistakes that show only beside the rest of the scenario, at paths within the block."""
    for position, expectation in enumerate(spec.that):
        for path, message in _expectation_problems(expectation, scenario):
            yield ("that", position, *path), message


def _expectation_problems(
    expectation: Expectation, scenario: Scenario
) -> Iterator[tuple[Path, str]]:
    terms = [*scenario.estimands, "test"]
    for key, known in (("estimator", scenario.estimators), ("term", terms)):
        for name in getattr(expectation, key) or ():
            if name not in known:
                yield (key,), f"unknown {key} '{name}'{suggest(name, known)}"
    cells = []
    try:
        if not (cells := cells_of(expectation, scenario)):
            yield ("where",), f"no cell meets the condition '{expectation.where}'"
    except InputError as error:
        yield ("where",), str(error)
    if not expectation.claims:
        yield (), "this claims nothing; add a measure, as in 'bias: 0'"
    for key, claim in expectation.claims.items():
        name = key.removeprefix(ABSOLUTE)
        known = [*MEASURE_NAMES, "power", *scenario.measures]
        if key not in known and name not in known and not name.endswith(DIAGNOSTIC_SUFFIXES):
            keys = [*known, *Expectation.model_fields]
            yield (key,), f"unknown measure '{key}'{suggest(key, keys)}"
            continue
        if not claim.relations():
            yield (key,), f"this claims nothing; use {', '.join(Claim.model_fields)}"
        for relation, targets in claim.relations():
            if relation in TRENDS:
                messages = _trend_problems(str(targets[0]), cells, scenario)
            else:
                messages = _target_problems(targets, expectation, scenario)
            yield from (((key, relation), message) for message in messages)


def _checked(text: str, scenario: Scenario) -> Node:
    node = parse_expression(text)
    if found := scenario.vocabulary().problems(node):
        raise InputError("; ".join(found))
    return node


def _trend_problems(factor: str, cells: list[Levels], scenario: Scenario) -> Iterator[str]:
    if factor not in scenario.factors:
        yield f"unknown factor '{factor}'{suggest(factor, scenario.factors)}"
    elif cells and not steps(cells, factor, scenario):
        yield f"a trend needs two cells that differ only in {factor}"


def _target_problems(
    targets: tuple[float | str, ...], expectation: Expectation, scenario: Scenario
) -> Iterator[str]:
    match targets:
        case (float(low), float(high)) if low >= high:
            yield "the first limit must be below the second"
    for target in targets:
        if isinstance(target, float):
            continue
        if target in scenario.estimators:
            if len(targets) > 1:
                yield "to compare with estimators, write {above: one, below: another}"
            elif (expectation.estimator or list(scenario.estimators)) == [target]:
                yield f"{target} cannot be compared with itself"
            continue
        try:
            _checked(target, scenario)
        except InputError as error:
            hint = suggest(target, [*scenario.estimators, *scenario.vocabulary().known])
            is_word = target.isidentifier() or get_close_matches(target, scenario.estimators)
            unknown = f"'{target}' is not an estimator, a factor or a parameter{hint}"
            yield unknown if is_word else str(error)
