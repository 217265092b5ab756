"""Measures that are lists, written out as one measure for each entry: ``size_1``, ``size_2``..."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError
from simstudy.language.parser import read_expression
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    Vector,
    canonical,
    names_in,
    rewrite,
    substitute,
)
from simstudy.language.values import Value
from simstudy.scenario.measures import compile_part
from simstudy.scenario.model import Calibration, Scenario
from simstudy.scenario.problems import Problems
from simstudy.scenario.sections.measures import MOST_MEASURES, cell_scopes


def with_lists_written_out(scenario: Scenario, problems: Problems) -> Scenario:
    """A measure that is one number as it stands, or has another mistake, is left as it is."""
    written: dict[str, Any] = {}
    lists: dict[str, Node] = {}
    for name, given in scenario.spec.measures.items():
        entries = {name: given}
        with problems.at("measures", name):
            try:
                node = read_expression(given)
                writer = _Writer(scenario, written, whole := substitute(node, lists))
            except InputError:
                node = None
            if node and (nodes := writer.entries(whole)):
                entries = {f"{name}_{at}": canonical(x) for at, x in enumerate(nodes, 1)}
                if taken := sorted(entries.keys() & scenario.spec.measures.keys()):
                    raise InputError(f"it is a list, and its entry {taken[0]} is another measure")
                lists[name] = Vector(tuple(map(Name, entries)))
                for entry in entries:
                    problems.places.alias(("measures", name), ("measures", entry))
            elif node and (plain := writer.with_diagnostics(whole)) != node:
                entries = {name: canonical(plain)}
        written |= entries
    return replace(scenario, spec=scenario.spec.model_copy(update={"measures": written}))


class _Writer:
    def __init__(self, scenario: Scenario, earlier: Mapping[str, Any], node: Node) -> None:
        self._terms, self._lengths = list(scenario.estimands), set[int]()
        self._earlier = {name: text for name, text in earlier.items() if isinstance(text, str)}
        self._diagnostics = {x for each in scenario.estimators.values() for x in each.diagnostics}
        self._diagnostics -= {*scenario.parameters, *scenario.factors}
        used = scenario.parameters_behind(scenario.recipe.names_in(node))
        self._scopes = list(cell_scopes(scenario, names_in(node), takes_lists=True))
        self._lists: dict[str, Node] = {}
        for name in used:  # A store keeps only the parameters that are numbers.
            is_list = any(getattr(scope.get(name), "shape", ()) for scope in self._scopes)
            if is_list and not isinstance(given := scenario.parameters[name], Calibration):
                self._lists[name] = substitute(given, self._lists)

    def entries(self, node: Node) -> list[Node]:
        """There are none if it is no list."""
        first = self._entry(node, 1)
        if not self._lengths:
            return []
        if len(self._lengths) > 1:
            found = " and ".join(map(str, sorted(self._lengths)))
            raise InputError(f"its lists must have one length in all cells, and not {found}")
        if (count := max(self._lengths)) > MOST_MEASURES:
            raise InputError(f"it has {count:,} entries, and the limit is {MOST_MEASURES}")
        nodes = [first, *(self._entry(node, at) for at in range(2, count + 1))]
        return [self.with_diagnostics(each) for each in nodes]

    def with_diagnostics(self, node: Node) -> Node:
        """With the stored name for each entry of a diagnostic, as in ``curve[2]``."""

        def stored(part: Node) -> Node | None:
            match part:
                case Operation("[]", (Name(name), Number(at))) if name in self._diagnostics:
                    return Call("diagnostic", (Name(f"{name}_{at:g}"),))
            return None

        return rewrite(node, stored)

    def _entry(self, node: Node, at: int) -> Node:
        def picked(part: Node) -> Node | None:
            values = self._values(part)
            is_constant = all(value.is_constant for value in values)
            if isinstance(part, Operation) and part.symbol == "in":
                return replace(part, operands=(rewrite(part.operands[0], picked), part.operands[1]))
            if _is_over_terms(part):
                return part if isinstance(part, Operation) else None
            if isinstance(part, Vector) and not (values and is_constant):
                self._lengths.add(len(part.operands))
                return part.operands[min(at, len(part.operands)) - 1]
            if not values or any(value.has_rows for value in values):
                return None
            if not is_constant and self._lists.keys() & {*names_in(part)}:
                return None
            whole = substitute(part, self._lists)
            if not values[0].width:
                return whole
            self._lengths |= {value.width or 0 for value in values}
            if is_constant and len(self._lengths) == 1:
                first, *others = {value.constant[at - 1].sum().item() for value in values}
                if not others and len(values[0].shape) == 3 and math.isfinite(first):
                    return read_expression(first)
            return Operation("[]", (whole, Number(float(at))))

        return rewrite(node, picked)

    def _values(self, node: Node) -> list[Value]:
        """Its value in each cell, or none if it cannot be compiled."""
        node = self.with_diagnostics(node)
        with suppress(InputError):
            return [compile_part(node, self._earlier, each, self._terms) for each in self._scopes]
        return []


def _is_over_terms(node: Node) -> bool:
    """Whether it is arithmetic with ``terms(...)``, whose lists go with the terms."""
    if isinstance(node, Operation):
        return any(map(_is_over_terms, node.operands))
    return isinstance(node, Call) and node.function == "terms"
