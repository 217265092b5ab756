"""The options that are expressions in the data, such as ``weights``, ``subset`` and ``cluster``."""

from collections.abc import Mapping, Sequence

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.places import within
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Usage, usage
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Node, canonical
from simstudy.language.values import Value
from simstudy.numerics.arrays import Booleans, Floats

_GROUPINGS = ("cluster", "absorb", "strata", "blocks")


def read_row_option(name: str, text: str) -> list[Node]:
    """One expression; or for groups the several of ``firm:year``, whose combinations they are."""
    parts = text.split(":") if name in _GROUPINGS and not set(text) & {*"'\"`"} else [text]
    return [parse_expression(part) for part in parts]


def option_usage(name: str, nodes: list[Node]) -> Usage:
    return usage([], nodes) if name in _GROUPINGS else usage(nodes)


class RowOptions:
    """``texts`` are by option, as `Method.expressions` gives them."""

    def __init__(self, texts: Mapping[str, Sequence[str]], scope: Scope) -> None:
        self._values: dict[str, list[Value]] = {}
        direct, written = usage([]), []
        for name, entries in texts.items():
            with within(name):
                nodes = [read_row_option(name, entry) for entry in entries]
                self._values[name] = [_column(name, each, scope) for each in nodes]
            direct |= option_usage(name, [node for each in nodes for node in each])
            written.append((name, tuple(tuple(map(canonical, each)) for each in nodes)))
        self.subset = self._values.pop("subset", [])
        self.usage = scope.resolved(direct)
        self.key = tuple(sorted(written)), scope.step_keys(direct.names)

    @np.errstate(all="ignore")
    def build(self, sample: Sample) -> dict[str, tuple[Floats, ...]]:
        return {
            name: tuple(sample.column(value.compute(sample)) for value in values)
            for name, values in self._values.items()
        }

    @np.errstate(all="ignore")
    def chosen(self, sample: Sample) -> Booleans:
        """(replicate, subject): the rows that meet ``subset``."""
        rows = np.ones((sample.count, sample.length), dtype=bool)
        for condition in self.subset:
            rows &= np.abs(condition.compute(sample)) > 0
        return rows if sample.present is None else rows & sample.present


def _column(name: str, nodes: list[Node], scope: Scope) -> Value:
    if name in _GROUPINGS:
        return scope.groups(nodes)
    if (value := scope.compile(nodes[0])).width is not None:
        raise InputError(f"it must be one column, and {canonical(nodes[0])} is a block")
    return value
