"""Writing out ``extends``, ``functions`` and ``methods``, before anything else is checked."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from simstudy.errors import InputError
from simstudy.language.formula_parser import read_term
from simstudy.scenario.defined_functions import MOST_PARTS, Expander, read_functions
from simstudy.scenario.defined_methods import Definitions, named_methods, read_methods
from simstudy.scenario.problems import Places, Problems
from simstudy.scenario.sections.expressions import declared_names
from simstudy.scenario.shared_files import Placed, read_shared, with_shared_files

_PACKAGED = Path(__file__).parents[1] / "estimators" / "definitions"
_OF_EXPRESSIONS = ("grid", "exclude", "parameters", "rows", "data", "keep", "estimands", "measures")


@cache
def packaged_methods() -> dict[str, Path]:
    """The file of each method that simstudy defines in YAML."""
    return {path.stem: path for path in sorted(_PACKAGED.glob("*.yaml"))}


@cache
def packaged_definitions(name: str) -> Definitions | None:
    """The definitions in this method's file, unless an installed package offers that name."""
    if name not in packaged_methods():
        return None
    from importlib.metadata import entry_points

    if any(each.name.lower() == name for each in entry_points(group="simstudy.methods")):
        return None
    return _definitions(read_shared(packaged_methods()[name], f"{name}.yaml"))


def read_definitions(source: object) -> Definitions:
    """The functions and methods of a file or a mapping. Its other sections are ignored."""
    document = Placed.of({}, Places(""))
    if isinstance(source, Mapping):
        document = Placed.of(source, Places("definitions"))
    elif isinstance(source, str | os.PathLike):
        document = document.holding({"extends": document.holding(os.fspath(source))})
    elif source is not None:
        raise InputError(f"definitions are a file or a mapping, not {source!r:.60}")
    return _definitions(with_shared_files(document, Path()))


def _definitions(document: Placed) -> Definitions:
    grid = document.get("grid") or document.holding({})
    blocks = grid.value if isinstance(grid.value, list) else [grid]
    factors = {name for block in blocks for name in block.mapping}
    expander = Expander(read_functions(document.get("functions")), factors)
    return Definitions(read_methods(document.get("methods")), expander, packaged_definitions)


def written_out(content: Mapping[str, Any], problems: Problems) -> Mapping[str, Any]:
    """The scenario without definitions. The places of ``problems`` become those of its values."""
    sections = {key.lower(): value for key, value in content.items()}
    if not (
        sections.keys() & {"functions", "methods"} or names_packaged(sections.get("estimators"))
    ):
        return content
    document = Placed.of(content, problems.places)
    definitions, errors = _definitions(document), []
    expander, items = definitions.expander, dict[str, Placed]()

    def each(section: Placed, expand: Any) -> Placed:
        """A section with each entry expanded apart, so that one's mistake hides no other's."""
        done: dict[str, Placed] = {}
        for key, item in section.mapping.items():
            try:
                done |= expand(section.holding({key: item})).value
            except InputError as error:
                errors.append(str(error))
                if next(expander.parts) > MOST_PARTS:
                    raise
        return section.holding(done) if section.mapping else expand(section)

    for key, section in document.mapping.items():
        if key.lower() in (*_OF_EXPRESSIONS, "expect"):
            items[key] = each(section, partial(expander.entry, key=key))
        elif key.lower() in ("display", "published"):
            items[key] = section.with_texts(
                lambda text: expander.entry(text) if text.path[-1] == "where" else text
            )
        elif key.lower() not in ("functions", "methods"):
            items[key] = section
    done = document.holding(items)
    declared = filter(None, map(done.get, ["parameters", "rows", "data"]))
    names = {name for part in declared for key in part.mapping for name in declared_names(key)[0]}
    names.update(expander.factors)
    estimands = [*map(read_term, (done.get("estimands") or done.holding({})).mapping)]
    variables = names - {*expander.factors, *(done.get("parameters") or done.holding({})).mapping}
    definitions = replace(definitions, variables=variables, estimands=estimands)

    def estimators(section: Placed) -> Placed:
        expanded = {x: definitions.estimator(v, names) for x, v in section.mapping.items()}
        return section.holding(expanded) if expanded else section

    items |= {key: each(x, estimators) for key, x in items.items() if key.lower() == "estimators"}
    if errors := list(dict.fromkeys(errors)):
        raise InputError("\n".join(errors))
    done.record(problems.places)
    return dict(done.plain())


def names_packaged(section: Any) -> bool:
    """Whether any of these estimators, or of their steps, names a method defined in the package."""
    estimators = Placed.of(section, Places(""))
    short = {x.value.lower() for x in estimators.mapping.values() if isinstance(x.value, str)}
    return not (named_methods(estimators) | short).isdisjoint(packaged_methods())
