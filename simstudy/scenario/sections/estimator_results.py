"""The results and diagnostics that an estimator states as expressions."""

from collections.abc import Mapping
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.entries import read_name
from simstudy.language.fit_calls import BY_TERM
from simstudy.language.formula import read_term
from simstudy.language.names import Vocabulary
from simstudy.language.syntax import Node
from simstudy.scenario.problems import Path, Problems
from simstudy.scenario.sections.expressions import checked

MOST_DIAGNOSTICS = 50

_NEEDS = {"se": "estimate", "df": "se", "lower": "upper", "upper": "lower"}


def read_results(
    given: Mapping[str, Any],
    options: Mapping[str, Any],
    data: Vocabulary,
    path: Path,
    problems: Problems,
) -> dict[str, Node | Mapping[str, Node]]:
    if not given:
        guesses = (suggest(key, ["method", *BY_TERM]) for key in options)
        hint = next((guess for guess in guesses if "mean" in guess), "")
        others = f"; it has {', '.join(options)}{hint}" if options else ""
        raise InputError(f"it needs the key 'method', or a result such as 'estimate'{others}")
    results: dict[str, Node | Mapping[str, Node]] = {}
    for quantity in filter(given.__contains__, BY_TERM):
        place, entry = (*path, quantity), given[quantity]
        if _NEEDS.get(quantity, quantity) not in given:
            problems.add(place, f"it needs '{_NEEDS[quantity]}' too")
        if isinstance(entry, Mapping) and entry:
            results[quantity] = _by_term(entry, data, place, problems)
        else:
            results[quantity] = checked(entry, data, place, problems)
    mapped = {name: each for name, each in results.items() if isinstance(each, Mapping)}
    first = next(iter(mapped), "")
    for quantity, terms in mapped.items():
        if terms.keys() != mapped[first].keys():
            expected = ", ".join(mapped[first])
            problems.add((*path, quantity), f"it must have the terms that {first} has: {expected}")
    return results


def read_diagnostics(
    given: Any, data: Vocabulary, path: Path, problems: Problems
) -> dict[str, Node]:
    path = (*path, "diagnostics")
    if given is not None and not (isinstance(given, Mapping) and len(given) <= MOST_DIAGNOSTICS):
        problems.add(path, f"write one 'name: expression' a line, {MOST_DIAGNOSTICS} at most")
        return {}
    diagnostics = {}
    for name, entry in (given or {}).items():
        with problems.at(*path, name):
            diagnostics[read_name(str(name))] = checked(entry, data, (*path, name), problems)
    return diagnostics


def _by_term(
    given: Mapping[str, Any], data: Vocabulary, path: Path, problems: Problems
) -> dict[str, Node]:
    nodes = {}
    for key, entry in given.items():
        problems.places.alias((*path, key), (*path, term := read_term(str(key))))
        nodes[term] = checked(entry, data, (*path, key), problems)
    return nodes
