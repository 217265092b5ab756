"""The ``expect`` block: claims about measures, which `simstudy.check` judges."""

from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from simstudy.errors import InputError, suggest
from simstudy.language.conditions import is_true, show_level
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Node
from simstudy.scenario.measure_names import DIAGNOSTIC_SUFFIXES, MEASURE_NAMES
from simstudy.scenario.problems import Path

if TYPE_CHECKING:
    from simstudy.scenario.model import Scenario

ABSOLUTE = "abs_"
"""Before a measure's name, it means the measure's size, whatever its sign."""
TRENDS = ("increases_with", "decreases_with")

Share = Annotated[float, Field(ge=0, le=1)]
Levels = Mapping[str, Any]


def _target(given: Any) -> float | str:
    if isinstance(given, str):
        return given
    if isinstance(given, bool) or not isinstance(given, int | float) or given != given:
        raise ValueError("should be a number, an expression or an estimator")
    return float(given)


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


Target = Annotated[float | str, BeforeValidator(_target)]
"""A number, an expression in factors and parameters, or an estimator's label."""
Labels = Annotated[
    list[str], BeforeValidator(_listed, json_schema_input_type=str | list[str]), Field(min_length=1)
]


class _Strict(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, coerce_numbers_to_str=True, use_attribute_docstrings=True
    )


class Claim(_Strict):
    """What one measure should do."""

    equals: Target | None = None
    between: tuple[Target, Target] | None = None
    below: Target | None = None
    above: Target | None = None
    increases_with: str | None = None
    """A factor: the measure rises from each of its levels to the next."""
    decreases_with: str | None = None
    """A factor: the measure falls from each of its levels to the next."""

    def relations(self) -> list[tuple[str, tuple[float | str, ...]]]:
        """Each relation that is stated, with its one or two targets."""
        stated = [(name, value) for name, value in self if value is not None]
        return [(name, value if name == "between" else (value,)) for name, value in stated]


def _claim(given: Any) -> Any:
    if isinstance(given, list):
        raise ValueError("for a range, write {between: [low, high]}")
    return given if isinstance(given, Mapping | Claim) else {"equals": given}


class Expectation(_Strict):
    """Claims about some cells. Every other key is a measure; a bare value means ``equals``."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[
        str, Annotated[Claim, BeforeValidator(_claim, json_schema_input_type=Claim | float | str)]
    ]

    name: str | None = None
    """What the claim means, in words; it names the test."""
    estimator: Labels | None = None
    """By default, every estimator that has the measure."""
    term: Labels | None = None
    """By default, every estimand."""
    where: str | None = None
    """A condition on factors and parameters; by default, every cell."""
    max_failure_rate: Share | None = None
    """In place of the block's."""

    @property
    def claims(self) -> dict[str, Claim]:
        return self.__pydantic_extra__

    @property
    def title(self) -> str:
        """Its name, or else what it says."""
        claims = [
            f"{key} {relation.replace('_', ' ')} {' and '.join(map(show_level, targets))}"
            for key, claim in self.claims.items()
            for relation, targets in claim.relations()
        ]
        subjects = [", ".join(names) for names in (self.estimator, self.term) if names]
        where = f" where {self.where}" if self.where else ""
        return self.name or ": ".join([*subjects, ", ".join(claims)]) + where

    def cells(self, scenario: "Scenario") -> list[Levels]:
        """The levels of each cell that it concerns."""
        condition = _checked("true" if self.where is None else self.where, scenario)
        needed = scenario.parameters_behind(scenario.recipe.names_in(condition))
        return [
            cell.levels
            for cell in scenario.cells
            if is_true(condition, scenario.evaluate(needed, scenario.scope(cell.levels)))
        ]


class ExpectSpec(_Strict):
    """The block with its settings. A bare list stands for ``that``."""

    false_alarm_rate: Annotated[float, Field(ge=1e-9, lt=0.5)] = 0.01
    """The most that the chance of any failure may be, if every claim in the file is true."""
    max_failure_rate: Share = 0.01
    """The share of a cell's fits that may fail."""
    replicates: Annotated[int, Field(ge=2, le=10**10)] | None = None
    """For the check, in place of the study's."""
    that: Annotated[list[Expectation], Field(min_length=1)]

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, given: Any) -> Any:
        return {"that": given} if isinstance(given, list) else given

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        """Editors should accept the bare list too."""
        schema = handler.resolve_ref_schema(handler(core_schema))
        schema.update(type=["object", "array"], items=schema["properties"]["that"]["items"])
        return schema


def steps(cells: list[Levels], factor: str, scenario: "Scenario") -> list[tuple[Levels, Levels]]:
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


def problems(spec: ExpectSpec, scenario: "Scenario") -> Iterator[tuple[Path, str]]:
    """Mistakes that show only beside the rest of the scenario, at paths within the block."""
    for position, expectation in enumerate(spec.that):
        for path, message in _expectation_problems(expectation, scenario):
            yield ("that", position, *path), message


def _expectation_problems(
    expectation: Expectation, scenario: "Scenario"
) -> Iterator[tuple[Path, str]]:
    for key, known in (("estimator", scenario.estimators), ("term", scenario.estimands)):
        for name in getattr(expectation, key) or ():
            if name not in known:
                yield (key,), f"unknown {key} '{name}'{suggest(name, known)}"
    cells = []
    try:
        if not (cells := expectation.cells(scenario)):
            yield ("where",), f"no cell meets the condition '{expectation.where}'"
    except InputError as error:
        yield ("where",), str(error)
    if not expectation.claims:
        yield (), "this claims nothing; add a measure, as in 'bias: 0'"
    for key, claim in expectation.claims.items():
        name = key.removeprefix(ABSOLUTE)
        if name not in MEASURE_NAMES and not name.endswith(DIAGNOSTIC_SUFFIXES):
            keys = [*MEASURE_NAMES, *Expectation.model_fields]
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


def _checked(text: str, scenario: "Scenario") -> Node:
    node = parse_expression(text)
    if found := scenario.vocabulary().problems(node):
        raise InputError("; ".join(found))
    return node


def _trend_problems(factor: str, cells: list[Levels], scenario: "Scenario") -> Iterator[str]:
    if factor not in scenario.factors:
        yield f"unknown factor '{factor}'{suggest(factor, scenario.factors)}"
    elif cells and not steps(cells, factor, scenario):
        yield f"a trend needs two cells that differ only in {factor}"


def _target_problems(
    targets: tuple[float | str, ...], expectation: Expectation, scenario: "Scenario"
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
