"""Which variables some expressions read, and how."""

from collections.abc import Iterable
from dataclasses import dataclass

from simstudy.language.calls.functions import FUNCTIONS
from simstudy.language.calls.statistics import ALONG_ROWS, ROW_FUNCTIONS
from simstudy.language.compiler import CALLS
from simstudy.language.fit_calls import is_fit_call, settings
from simstudy.language.formula.terms import BASES
from simstudy.language.syntax import Call, Name, Node, walk


@dataclass(frozen=True)
class Usage:
    """
    Attributes
    ----------
    numbers, groups
        The names that are read for their values, and those that only tell groups apart.
    across_rows
        Some value depends on other rows than its own.
    in_order
        It depends on the order of the rows.
    leaves_gaps
        It is meant to be missing in some rows, as a lag is in the first.
    """

    numbers: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    across_rows: bool = False
    in_order: bool = False
    leaves_gaps: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return _union(self.numbers, self.groups)

    def __or__(self, other: "Usage") -> "Usage":
        return Usage(
            _union(self.numbers, other.numbers),
            _union(self.groups, other.groups),
            self.across_rows or other.across_rows,
            self.in_order or other.in_order,
            self.leaves_gaps or other.leaves_gaps,
        )


def usage(nodes: Iterable[Node], groups: Iterable[Node] = ()) -> Usage:
    found = Usage(groups=tuple(p.name for g in groups for p in walk(g) if isinstance(p, Name)))
    for node in nodes:
        found |= _usage(node)
    return found


def is_statistic(call: Call) -> bool:
    """Whether it sums up rows, unless its argument turns out to be a block or a list."""
    is_pairwise = call.function in FUNCTIONS and len(call.operands) - len(call.keywords) > 1
    return call.function in ROW_FUNCTIONS and call.function not in ALONG_ROWS and not is_pairwise


def _usage(node: Node) -> Usage:
    if isinstance(node, Name):
        return Usage((node.name,), leaves_gaps=node.name == "missing")
    if not isinstance(node, Call):
        return usage(getattr(node, "operands", ()))
    name, operands = node.function, list(node.operands)
    groups = []
    if is_fit_call(node):  # A term's name is no variable.
        return usage([operands[0], *settings(node)])
    if "by" in node.keywords:
        groups.append(operands.pop(node.keywords.index("by") - len(node.keywords)))
    elif name == "per":
        groups.append(operands.pop(0))
    return usage(operands, groups) | Usage(
        numbers=() if node.operands or name in CALLS else (name,),
        across_rows=name in (*ALONG_ROWS, *BASES, "per") or is_statistic(node),
        in_order=name in ALONG_ROWS,
        leaves_gaps=name == "lag" and len(operands) < 3 and "start" not in node.keywords,
    )


def _union(first: tuple[str, ...], second: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(first + second))
