"""Building a `Scenario` from a document, going on past each problem. No user's code is run."""

import pathlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.conditions import is_true
from simstudy.language.names import Vocabulary
from simstudy.scenario.definitions import written_out
from simstudy.scenario.grid import read_grid
from simstudy.scenario.model import TEST_TERM, Cell, Recipe, Scenario
from simstudy.scenario.problems import Problems
from simstudy.scenario.schema import ScenarioSpec, read_spec
from simstudy.scenario.sections import measures, reporting
from simstudy.scenario.sections.estimands import with_lists_spread
from simstudy.scenario.sections.estimators import read_estimators
from simstudy.scenario.sections.expressions import (
    BROKEN,
    checked,
    declared_names,
    read_estimands,
    read_keep,
    read_lines,
    read_parameters,
    read_units,
)
from simstudy.scenario.sections.measure_lists import with_lists_written_out


def build_scenario(
    content: Any,
    problems: Problems,
    *,
    name: str,
    origin: str | None,
    folder: pathlib.Path,
    text: str,
) -> Scenario:
    """The scenario of a document's content. It is sound only if no problem is recorded."""
    if not isinstance(content, Mapping):
        found = "is empty" if content is None else "has no 'key: value' lines"
        raise InputError(f"{problems.places.file} {found}; `simstudy new` writes a scenario")
    spec = read_spec(written_out(content, problems), problems)
    content = {key.lower(): value for key, value in content.items()}
    hidden = _hidden_names(content)
    lost_section = any(
        content.get(key) and not getattr(spec, key) for key in ("parameters", "rows")
    )
    grid = read_grid(spec.grid, problems)
    written_data = _data_entries(spec, problems)

    factors = Vocabulary(list(grid.factors), grid.labels, r_stream=spec.rng == "r", hidden=hidden)
    factors = replace(factors, complete=not lost_section and bool(grid.factors or not spec.grid))
    problems.hides_names = bool(hidden) or not factors.complete
    cell = replace(factors, known=[*grid.factors, *spec.parameters])
    declared = [declared_names(key) for key in written_data]
    data = replace(
        cell,
        known=dict.fromkeys(
            [*cell.known, *spec.rows, *(name for names, _ in declared for name in names)]
        ),
        blocks={names[0] for names, width in declared if width is not None},
        complete=cell.complete and bool(written_data),
    )
    if written_data and cell.complete and "n" not in [*cell.known, *hidden] and not spec.rows:
        problems.add(("data",), "the sample size, n, must be a factor or a parameter; or give rows")
    recipe = Recipe(
        read_lines(written_data, spec.rows, cell, data, problems),
        grid.labels,
        spec.seed,
        spec.rng,
        problems.places,
        read_units(spec.rows, cell, data, problems),
        read_keep(spec.keep, data, problems),
    )
    scenario = Scenario(
        name=name,
        origin=origin,
        folder=folder,
        text=text,
        content=content,
        spec=spec,
        factors=grid.factors,
        cells=[Cell(levels) for levels in grid.cells],
        parameters=read_parameters(spec.parameters, factors, data, problems),
        recipe=recipe,
        estimands=read_estimands(spec.estimands, data, problems) or dict(TEST_TERM),
        estimators=read_estimators(spec.estimators, cell, data, problems),
        data_vocabulary=data,
    )
    if spec.reference is not None and spec.reference not in spec.estimators:
        hint = suggest(spec.reference, spec.estimators)
        problems.add(("reference",), f"there is no estimator '{spec.reference}'{hint}")
    scenario = with_lists_spread(_without_excluded(scenario, problems), problems)
    is_sound = not (
        problems.hides_names or problems.affect("parameters", "estimands", "estimators")
    )
    if scenario.cells and is_sound:
        scenario = with_lists_written_out(scenario, problems)
        for key, faults in (
            ("measures", measures.problems(scenario)),
            ("expect", reporting.expect_problems(spec.expect, scenario) if spec.expect else ()),
            ("display", reporting.display_problems(spec.display, scenario) if spec.display else ()),
        ):
            for path, message in faults:
                problems.add((key, *path), message)
    return scenario


def _hidden_names(content: Mapping[str, Any]) -> set[str]:
    """What the sections with unknown keys would define, if they are misspelt."""
    unknown = [content[key] for key in content.keys() - ScenarioSpec.model_fields.keys()]
    blocks = [block for each in unknown for block in (each if isinstance(each, list) else [each])]
    keys = [key for block in blocks if isinstance(block, Mapping) for key in block]
    return {name for key in keys for name in declared_names(key)[0]}


def _data_entries(spec: ScenarioSpec, problems: Problems) -> Mapping[str, Any]:
    if isinstance(spec.data, Mapping):
        if not spec.data and not problems.affect("data"):
            problems.add(("data",), "it defines no variable")
        return spec.data
    if not isinstance(spec.data, str) and not callable(spec.data):
        problems.add(("data",), "write one 'name: expression' a line, or file.py:function")
    elif spec.rng == "r":
        problems.add(("rng",), "R's stream is not available to a data function")
    for key in ("rows", "keep") if spec.data else ():
        if getattr(spec, key):
            problems.add((key,), "a data function makes its rows itself")
    return {}


def _without_excluded(scenario: Scenario, problems: Problems) -> Scenario:
    """The scenario without its excluded cells. Conditions may use uncalibrated parameters."""
    given = scenario.spec.exclude
    if given in (None, []) or not scenario.cells:
        return scenario
    cells = scenario.cells
    for position, text in enumerate(given if isinstance(given, list) else [given]):
        path = ("exclude", position)
        condition = checked(text, scenario.vocabulary(), path, problems)
        if condition is not BROKEN and not problems.affect("parameters"):
            with problems.at(*path):
                needed = scenario.parameters_behind(scenario.recipe.names_in(condition))
                cells = [
                    cell
                    for cell in cells
                    if not is_true(
                        condition, scenario.evaluate(needed, scenario.scope(cell.levels))
                    )
                ]
    if not cells:
        problems.add(("exclude",), "it leaves no cell")
    kept = {name: {cell.levels[name] for cell in cells} for name in scenario.factors}
    factors = {
        name: [level for level in levels if level in kept[name]]
        for name, levels in scenario.factors.items()
    }
    return replace(scenario, cells=[] if problems.affect("exclude") else cells, factors=factors)
