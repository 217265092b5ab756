"""Estimands whose true value is a list, which stand for one term for each entry."""

import contextlib
from dataclasses import replace

from simstudy.errors import InputError
from simstudy.language.compiler import Compiler, evaluate
from simstudy.language.rows import data_scope
from simstudy.language.syntax import Node, Number, Operation
from simstudy.scenario.model import Calibration, Scenario
from simstudy.scenario.problems import Problems


class ListEntry(Operation):
    """The true value of one term of a list. A cell whose list is shorter does not have it."""


def with_lists_spread(scenario: Scenario, problems: Problems) -> Scenario:
    """``X: beta`` becomes ``X1: beta[1]`` and so on. A term that is named itself keeps its own."""
    blocks = {line.names[0]: line.width for line in scenario.recipe.lines if line.width}
    estimands: dict[str, Node] = {}
    for term, node in scenario.estimands.items():
        parts = term.split(":")
        at = next((at for at, part in enumerate(parts) if part in blocks), -1)
        longest = 0
        for length, columns in _lengths(scenario, node, blocks, parts[at]):
            longest = max(longest, length)
            if columns not in (None, length):
                cause = f"{parts[at]} has {columns} columns, and this list has {length} entries"
                problems.add(("estimands", term), cause)
                break
        if not longest:
            estimands[term] = node
        for position in range(1, longest + 1):
            name = ":".join(f"{x}{position}" if x is parts[at] else x for x in parts)
            if name not in scenario.estimands:
                estimands[name] = ListEntry("[]", (node, Number(position)))
    return replace(scenario, estimands=estimands)


def _lengths(
    scenario: Scenario, node: Node, blocks: dict[str, Node], block: str
) -> list[tuple[int, int | None]]:
    """The list's length and the block's in each kind of cell; nothing if it is no list."""
    recipe, found = scenario.recipe, {}
    names = recipe.names_in(node)
    blocks = {name: width for name, width in blocks.items() if name in (*names, block)}
    needed = scenario.parameters_behind(names := names | recipe.names_in(*blocks.values()))
    definitions = {name: scenario.parameters[name] for name in needed}
    # No length can depend on a calibrated number, so any will do.
    solved = {name: 0.5 for name, x in definitions.items() if isinstance(x, Calibration)}
    names |= recipe.names_in(*(x for x in definitions.values() if not isinstance(x, Calibration)))
    for cell in scenario.cells:
        if (kind := tuple(x for name, x in cell.levels.items() if name in names)) in found:
            continue
        with contextlib.suppress(InputError, TypeError, ValueError):  # The cell reports it later.
            values = scenario.evaluate(needed, scenario.scope(cell.levels) | solved)
            widths = {name: round(evaluate(width, values)) for name, width in blocks.items()}
            scope = data_scope(recipe.columns, blocks=widths, constants=values)
            if length := Compiler(scope).compile(node).width:
                found[kind] = length, widths.get(block)
        if not found:
            break
    return list(found.values())
