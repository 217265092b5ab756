"""The options that are expressions in the data, such as ``weights``, ``subset`` and ``cluster``."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.places import within
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Tracer, Usage
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Node, canonical, names_in
from simstudy.language.values import Value
from simstudy.numerics.arrays import Booleans, Floats

GROUPINGS = ("cluster", "absorb", "strata", "blocks")
_UP_TO_A_COLON = re.compile(r"""(?:`[^`]*`|"[^"]*"|'[^']*'|[^:])+""")


def read_row_option(name: str, text: str) -> list[Node]:
    """One expression; or for groups the several of ``firm:year``, whose combinations they are."""
    parts = _UP_TO_A_COLON.findall(text) if name in GROUPINGS else []
    return [parse_expression(part) for part in (parts if ":".join(parts) == text else [text])]


def option_usage(name: str, nodes: list[Node], tracer: Tracer | Scope) -> Usage:
    return tracer.usage([], nodes) if name in GROUPINGS else tracer.usage(nodes).as_condition()


class RowOptions:
    """``texts`` are by option, as `Method.expressions` gives them.

    ``nodes`` holds, by option, the expressions of each of its entries.
    """

    def __init__(self, texts: Mapping[str, Sequence[str]], scope: Scope) -> None:
        self._values: dict[str, list[Value]] = {}
        self.nodes: dict[str, list[list[Node]]] = {}
        self.usage = Usage()
        for name, entries in texts.items():
            with within(name):
                self.nodes[name] = [read_row_option(name, entry) for entry in entries]
                self._values[name] = [_column(name, each, scope) for each in self.nodes[name]]
            self.usage |= option_usage(name, self.of(name), scope)
        self.subset = self._values.pop("subset", [])
        written = tuple((name, repr(nodes)) for name, nodes in sorted(self.nodes.items()))
        names = (name for node in self.of(*self.nodes) for name in names_in(node))
        self.key = written, scope.step_keys(names)

    def of(self, *options: str) -> list[Node]:
        """All the expressions of these options."""
        return [node for name in options for entry in self.nodes.get(name, ()) for node in entry]

    @np.errstate(all="ignore")
    def build(self, sample: Sample) -> dict[str, tuple[Floats, ...]]:
        return {
            name: tuple(sample.column(value.compute(sample)) for value in values)
            for name, values in self._values.items()
        }

    @np.errstate(all="ignore")
    def chosen(self, sample: Sample) -> Booleans:
        """(replicate, subject): the rows that meet ``subset``."""
        rows = sample.rows
        for condition in self.subset:
            rows = rows & (np.abs(condition.compute(sample)) > 0)
        return rows


def _column(name: str, nodes: list[Node], scope: Scope) -> Value:
    if name in GROUPINGS:
        return scope.groups(nodes)
    if (value := scope.compile(nodes[0])).width is not None:
        raise InputError(f"it must be one column, and {canonical(nodes[0])} is a block")
    return value
