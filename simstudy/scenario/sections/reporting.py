"""The ``display`` and ``expect`` blocks, checked against the rest of their scenario."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from simstudy.errors import InputError, suggest
from simstudy.language.conditions import is_true
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Node
from simstudy.language.values import show_level
from simstudy.scenario.grid import Level
from simstudy.scenario.measure_names import COUNT_NAMES, DIAGNOSTIC_SUFFIXES, MEASURE_NAMES
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import KeyPath
from simstudy.scenario.specs import (
    ABSOLUTE,
    TRENDS,
    Claim,
    DisplaySpec,
    Expectation,
    ExpectSpec,
    PlotSpec,
    Style,
    TableSpec,
)

TABLE_FORMATS = {
    **{".txt": "text", ".csv": "csv"},
    **{".md": "markdown", ".tex": "latex", ".html": "html"},
}
PLOT_FORMATS = (".png", ".svg", ".pdf")
PLOT_KINDS = (
    *("line", "lollipop", "heatmap", "nested-loop", "zipper", "box", "violin", "ridgeline"),
    *("qq", "pairs", "se", "length-ratio", "p-values", "published"),
)
_HEADINGS = ("estimator", "term", "measure")
_FILE = re.compile(r"\w[\w .+-]{0,99}")

Found = Iterator[tuple[KeyPath, str]]


@dataclass(frozen=True)
class Nameable:
    """The things of a study that a style can refer to."""

    factors: Mapping[str, Sequence[Level]]
    estimators: Collection[str]
    terms: Collection[str]
    own_measures: Collection[str]

    @property
    def measures(self) -> list[str]:
        return [*MEASURE_NAMES, *COUNT_NAMES, "truth", "power", *self.own_measures]

    def style_problems(self, style: Style) -> Found:
        things = [*self.factors, *self.estimators, *self.terms, *_HEADINGS]
        yield from self.measure_problems("names", style.names, things)
        yield from self.measure_problems("digits", style.digits, ["all"])
        yield from self.measure_problems("significant", style.significant, ["all"])
        yield from self.measure_problems("signed", listed(style.signed))
        yield from self.measure_problems("scale", style.scale)
        yield from self.measure_problems("percent", listed(style.percent))
        for name in style.scale.keys() & listed(style.percent):
            yield ("scale", name), f"{name} is also a percentage; give one or the other"
        yield from _unknown("levels", "factor", style.levels, self.factors)
        for factor in style.levels.keys() & self.factors.keys():
            for text in style.levels[factor]:
                if not any(is_level(text, level) for level in self.factors[factor]):
                    hint = suggest(text, map(show_level, self.factors[factor]))
                    yield ("levels", factor, text), f"{factor} has no level '{text}'{hint}"

    def measure_problems(self, key: str, names: Iterable[str], others: Iterable[str] = ()) -> Found:
        """The unknown measures among ``names``. A diagnostic's is known only later, and passes."""
        unsure = [name for name in names if not name.endswith(DIAGNOSTIC_SUFFIXES)]
        kind = "name" if key == "names" else "measure"
        lists = [name[:-2] for name in self.measures if name.endswith("_1")]
        yield from _unknown(key, kind, unsure, [*self.measures, *lists, *others])


def is_level(text: str, level: Level) -> bool:
    """Whether a key of ``levels`` stands for this level: 0.50 does for 0.5."""
    if isinstance(level, str):
        return text == level or (level in ("true", "false") and text.lower() == level)
    try:
        return math.isclose(float(text), level, rel_tol=1e-9)
    except ValueError:
        return False


def check_file_name(file: str) -> str:
    """Refuse an unsafe file name. A store's block is checked too, as it may be from anywhere."""
    if not _FILE.fullmatch(file):
        raise InputError(f"display: {file!r:.60} is not the plain name of a file")
    return file


def display_problems(spec: DisplaySpec, scenario: Scenario) -> Found:
    """The mistakes in the ``display`` block, at paths within it."""
    terms = [*scenario.estimands, "test"]
    study = Nameable(scenario.factors, scenario.estimators, terms, scenario.measures)
    yield from study.style_problems(spec)
    exhibits: Mapping[str, TableSpec | PlotSpec]
    for key, exhibits, endings in (
        ("tables", spec.tables, TABLE_FORMATS),
        ("plots", spec.plots, PLOT_FORMATS),
    ):
        for file, exhibit in exhibits.items():
            if not (_FILE.fullmatch(file) and file.lower().endswith(tuple(endings))):
                yield (key, file), f"name a file, with no folder, that ends in {', '.join(endings)}"
            for path, message in _exhibit_problems(exhibit, study, scenario):
                yield (key, file, *path), message


def _exhibit_problems(exhibit: TableSpec | PlotSpec, study: Nameable, scenario: Scenario) -> Found:
    yield from study.style_problems(exhibit)
    labels = study.estimators
    yield from _unknown("estimators", "estimator", listed(exhibit.estimators, labels), labels)
    yield from _unknown("reference", "estimator", filter(None, [exhibit.reference]), labels)
    try:
        if exhibit.where is not None:
            found = scenario.vocabulary().problems(parse_expression(exhibit.where))
            yield from ((("where",), message) for message in found)
    except InputError as error:
        yield ("where",), str(error)
    if isinstance(exhibit, PlotSpec):
        yield from _unknown("kind", "kind of plot", [exhibit.kind], PLOT_KINDS)
        yield from study.measure_problems("measure", listed([exhibit.measure or ""]))
        yield from _unknown("term", "term", filter(None, [exhibit.term]), study.terms)
        for key in ("x", "columns"):
            yield from _unknown(key, "factor", filter(None, [getattr(exhibit, key)]), study.factors)
        return
    yield from study.measure_problems("measures", listed(exhibit.measures), ["all"])
    yield from _unknown("terms", "term", listed(exhibit.terms, study.terms), study.terms)
    for key in ("rows", "columns"):
        sides = [*study.factors, *_HEADINGS]
        yield from _unknown(key, "dimension", listed(getattr(exhibit, key)), sides)
    for position, rule in enumerate(exhibit.outliers):
        if rule.by is not None and rule.by not in labels:
            yield ("outliers", position), f"unknown estimator '{rule.by}'{suggest(rule.by, labels)}"
        if rule.estimator or rule.measure:
            yield ("outliers", position), "a table leaves outliers out of all its columns alike"


def listed(names: Iterable[str] | None, whole: Collection[str] = ()) -> list[str]:
    """Names, which may stand with commas between them unless they are ``whole``."""
    groups = ([name] if name in whole else name.split(",") for name in names or ())
    return [name.strip() for group in groups for name in group if name.strip()]


def _unknown(key: str, kind: str, names: Iterable[str], known: Collection[str]) -> Found:
    for name in names:
        if name not in known:
            yield (key, name), f"unknown {kind} '{name}'{suggest(name, known)}"


Levels = Mapping[str, Any]


def cells_of(expectation: Expectation, scenario: Scenario) -> list[Levels]:
    """The levels of each cell that an expectation concerns."""
    if expectation.where is None:
        return [cell.levels for cell in scenario.cells]
    condition = _checked(expectation.where, scenario)
    needed = scenario.parameters_behind(scenario.recipe.names_in(condition))
    return [
        cell.levels
        for cell in scenario.cells
        if is_true(condition, scenario.evaluate(needed, scenario.scope(cell.levels)))
    ]


def steps(cells: list[Levels], factor: str, scenario: Scenario) -> list[tuple[Levels, Levels]]:
    """Pairs of cells that differ only by one step up ``factor``. Labels go as they are listed."""
    levels = scenario.factors[factor]
    ordered = levels if isinstance(levels[0], str) else sorted(levels)
    position = {level: i for i, level in enumerate(ordered)}
    pairs = []
    last: dict[tuple[Any, ...], Levels] = {}
    for cell in sorted(cells, key=lambda cell: position[cell[factor]]):
        others = tuple(level for name, level in cell.items() if name != factor)
        if others in last:
            pairs.append((last[others], cell))
        last[others] = cell
    return pairs


def expect_problems(spec: ExpectSpec, scenario: Scenario) -> Iterator[tuple[KeyPath, str]]:
    """Mistakes that show only beside the rest of the scenario, at paths within the block."""
    for position, expectation in enumerate(spec.that):
        for path, message in _expectation_problems(expectation, scenario):
            yield ("that", position, *path), message


def _expectation_problems(
    expectation: Expectation, scenario: Scenario
) -> Iterator[tuple[KeyPath, str]]:
    terms = [*scenario.estimands, "test"]
    for key, known in (("estimator", scenario.estimators), ("term", terms)):
        for name in getattr(expectation, key) or ():
            if name not in known:
                yield (key,), f"unknown {key} '{name}'{suggest(name, known)}"
    cells = []
    try:
        if not (cells := cells_of(expectation, scenario)):
            yield ("where",), f"no cell meets the condition '{expectation.where}'"
    except InputError as error:
        yield ("where",), str(error)
    if not expectation.claims:
        yield (), "this claims nothing; add a measure, as in 'bias: 0'"
    for key, claim in expectation.claims.items():
        name = key.removeprefix(ABSOLUTE)
        known = [*MEASURE_NAMES, "power", *scenario.measures]
        if key not in known and name not in known and not name.endswith(DIAGNOSTIC_SUFFIXES):
            keys = [*known, *Expectation.model_fields]
            yield (key,), f"unknown measure '{key}'{suggest(key, keys)}"
            continue
        if not claim.relations():
            yield (key,), f"this claims nothing; use {', '.join(Claim.model_fields)}"
        for relation, targets in claim.relations():
            if relation in TRENDS:
                messages = _trend_problems(str(targets[0]), cells, scenario)
            else:
                messages = _target_problems(targets, expectation, scenario)
            yield from (((key, relation), message) for message in messages)


def _checked(text: str, scenario: Scenario) -> Node:
    node = parse_expression(text)
    if found := scenario.vocabulary().problems(node):
        raise InputError("; ".join(found))
    return node


def _trend_problems(factor: str, cells: list[Levels], scenario: Scenario) -> Iterator[str]:
    if factor not in scenario.factors:
        yield f"unknown factor '{factor}'{suggest(factor, scenario.factors)}"
    elif cells and not steps(cells, factor, scenario):
        yield f"a trend needs two cells that differ only in {factor}"


def _target_problems(
    targets: tuple[float | str, ...], expectation: Expectation, scenario: Scenario
) -> Iterator[str]:
    match targets:
        case (float(low), float(high)) if low >= high:
            yield "the first limit must be below the second"
    for target in targets:
        if isinstance(target, float):
            continue
        if target in scenario.estimators:
            if len(targets) > 1:
                yield "to compare with estimators, write {above: one, below: another}"
            elif (expectation.estimator or list(scenario.estimators)) == [target]:
                yield f"{target} cannot be compared with itself"
            continue
        try:
            _checked(target, scenario)
        except InputError as error:
            hint = suggest(target, [*scenario.estimators, *scenario.vocabulary().known])
            is_word = target.isidentifier() or get_close_matches(target, scenario.estimators)
            unknown = f"'{target}' is not an estimator, a factor or a parameter{hint}"
            yield unknown if is_word else str(error)
