"""The sections ``rows`` and ``keep``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError
from simstudy.language.entries import read_expression, read_name
from simstudy.language.names import Vocabulary
from simstudy.language.syntax import Call, Node, walk
from simstudy.scenario.model import Unit
from simstudy.scenario.problems import Problems
from simstudy.scenario.sections.expressions import BROKEN, checked

MOST_UNITS = 10
_TOO_LATE = "is under data, which is drawn after the rows; to drop rows that it picks, use keep"


def read_units(
    given: Mapping[str, Any], cell: Vocabulary, data: Vocabulary, problems: Problems
) -> tuple[Unit, ...]:
    """A size may use a cell's values and the units outside it."""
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
