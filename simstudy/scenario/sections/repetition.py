"""The keys that repeat a fit or change its rows: ``for``, ``by``, ``per`` and ``cross_fit``."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from simstudy.errors import InputError
from simstudy.language.names import Vocabulary
from simstudy.language.parser import read_name
from simstudy.language.syntax import Node, listed
from simstudy.scenario.model import Repetition
from simstudy.scenario.problems import KeyPath, Problems
from simstudy.scenario.sections.expressions import checked

OF_A_STEP, OF_ANY_FIT = ("for", "by"), ("per", "cross_fit")


def read_repetition(
    given: Mapping[str, Any], data: Vocabulary, path: KeyPath, problems: Problems
) -> tuple[Repetition, Vocabulary]:
    """The repetition that the keys given ask for, and what the repeated step may use."""
    each: dict[str, Node] = {}
    if "for" in given and not (isinstance(given["for"], Mapping) and given["for"]):
        problems.add((*path, "for"), "write it as {name: list}, as in {m: [50, 100]} or {g: G}")
        return Repetition(), replace(data, complete=False)
    for name, entry in given.get("for", {}).items():
        with problems.at(*(place := (*path, "for", name := str(name)))):
            if read_name(name) in data.known or name in data.fits:
                raise InputError(f"'{name}' is already a variable, a step or a parameter")
        each[name] = checked(entry, data, place, problems)
    data = replace(data, known=[*data.known, *each])

    def node(key: str) -> Node | None:
        return None if given.get(key) is None else checked(given[key], data, (*path, key), problems)

    by, per = (listed(found) if (found := node(key)) else () for key in ("by", "per"))
    return Repetition(each, by, per, node("cross_fit")), data
