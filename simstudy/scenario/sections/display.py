"""The ``display`` block beside the rest of its scenario."""

import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from simstudy.errors import InputError, suggest
from simstudy.language.conditions import show_level
from simstudy.language.parser import parse_expression
from simstudy.scenario.grid import Level
from simstudy.scenario.measure_names import COUNT_NAMES, DIAGNOSTIC_SUFFIXES, MEASURE_NAMES
from simstudy.scenario.model import Scenario
from simstudy.scenario.problems import Path
from simstudy.scenario.specs.display import DisplaySpec, PlotSpec, Style, TableSpec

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

Found = Iterator[tuple[Path, str]]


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
        """A diagnostic's mean or SD passes, since diagnostics are known only after a fit."""
        unsure = [name for name in names if not name.endswith(DIAGNOSTIC_SUFFIXES)]
        kind = "name" if key == "names" else "measure"
        yield from _unknown(key, kind, unsure, [*self.measures, *others])


def is_level(text: str, level: Level) -> bool:
    """Whether a key of ``levels`` stands for this level: 0.50 does for 0.5."""
    if isinstance(level, str):
        return text == level or (level in ("true", "false") and text.lower() == level)
    try:
        return math.isclose(float(text), level, rel_tol=1e-9)
    except ValueError:
        return False


def check_file_name(file: str) -> str:
    """A store's own block is checked again, as it may have come from anywhere."""
    if not _FILE.fullmatch(file):
        raise InputError(f"display: {file!r:.60} is not the plain name of a file")
    return file


def problems(spec: DisplaySpec, scenario: Scenario) -> Found:
    """At paths within the block."""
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
