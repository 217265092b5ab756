"""A scenario's printed figures, each with all that its ``published`` block says about it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from simstudy.analysis.choices import check_name
from simstudy.analysis.comparison.printed import Printed
from simstudy.analysis.comparison.tables import Figure, Pin, read_printed_table
from simstudy.analysis.summary.frames import counted
from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.language.conditions import Condition
from simstudy.scenario.model import Scenario
from simstudy.scenario.specs.published import KnownDifference, PublishedSpec, Selection

_RULES = ("outliers", "digits", "known_differences", "not_comparable")
_MOST_SHOWN = 30


@dataclass(frozen=True)
class Paper:
    """What a paper printed. ``blank`` counts the rows that have no value."""

    spec: PublishedSpec
    figures: list[Figure]
    blank: int
    same_stream: bool
    notes: list[str]
    """On how its tables were read, and what was left out of them."""


def read_paper(scenario: Scenario) -> Paper:
    """Read and check the tables, which lie beside the scenario or else among the bundled ones."""
    spec = scenario.spec.published
    if spec is None:
        raise InputError(
            f"{scenario.name} has no printed table to compare with; "
            "name one in the scenario, as in `published: table.csv`"
        )
    figures: list[Figure] = []
    notes: list[str] = []
    for index, table in enumerate(spec.tables):
        path = Path(scenario.folder or "") / table.file
        # So that an edited copy of a bundled scenario finds its tables from any folder.
        fallback = bundled_path("scenarios")
        if not path.exists() and (fallback / table.file).exists():
            path = fallback / table.file
        found, remarks = read_printed_table(scenario, spec, index, path)
        figures += found
        notes += remarks
    problems = [*_unused_measures(scenario, spec, figures), *_attach_rules(scenario, spec, figures)]
    if problems:
        raise InputError("\n".join(problems))
    legible = [figure for figure in figures if figure.printed.text]
    stream = spec.stream and (spec.stream.rng, spec.stream.seed)
    same_stream = stream == (scenario.spec.rng, scenario.seed)
    return Paper(spec, legible, len(figures) - len(legible), same_stream, notes)


def _unused_measures(
    scenario: Scenario, spec: PublishedSpec, figures: Sequence[Figure]
) -> Iterator[str]:
    printed = dict.fromkeys(figure.measure for figure in figures)
    for name in spec.measures:
        if name not in printed:
            place = scenario.locate(("published", "measures", name))
            yield f"{place}: no table prints the measure '{name}'{suggest(name, printed)}"


def _attach_rules(scenario: Scenario, spec: PublishedSpec, figures: list[Figure]) -> list[str]:
    """Give each figure the first rule of each kind that selects it. Returns the problems."""
    problems = []
    for kind in _RULES:
        for index, rule in reversed(list(enumerate(getattr(spec, kind)))):
            try:
                selected = _select(rule, figures, scenario)
                pins = (
                    _pins(rule, selected, figures, scenario) if kind == "known_differences" else {}
                )
            except InputError as error:
                problems.append(f"{scenario.locate(('published', kind, index))}: {error}")
                continue
            for position in selected:
                figure = figures[position]
                if kind == "known_differences":
                    figures[position] = replace(
                        figure, known_differences=rule, pin=pins.get(position)
                    )
                elif kind != "digits":
                    figures[position] = replace(figure, **{kind: rule})
                elif printed := Printed.parse(figure.printed.text, significant=rule.significant):
                    figures[position] = replace(figure, printed=printed)
    return problems


def _pins(
    rule: KnownDifference, selected: Sequence[int], figures: Sequence[Figure], scenario: Scenario
) -> dict[int, Pin]:
    """By position. The entry lists the legible figures that it selects, in their printed order."""
    if not rule.ours:
        return {}
    legible = [at for at in selected if figures[at].printed.text]
    if len(legible) != len(rule.ours):
        texts = ", ".join(figures[at].printed.text for at in legible[:_MOST_SHOWN])
        raise InputError(
            f"this entry pins {counted(len(rule.ours), 'value')} but selects "
            f"{counted(len(legible), 'figure')}, printed as {texts}"
        )
    pins = {}
    for at, printed, ours in zip(legible, rule.printed, rule.ours, strict=True):
        is_same = math.isclose(printed, figures[at].printed.value, rel_tol=1e-9)
        problem = "" if is_same else "The table no longer prints what its known difference says."
        value = Printed.parse(f"{ours:.12g}")
        if value is None:
            raise InputError(f"{ours:g} is too large or too small a value to pin")
        # YAML drops final zeros, so the value is taken to be as exact as the printed one at least.
        half = min(value.high - value.low, figures[at].printed.high - figures[at].printed.low) / 2
        exact = replace(value, low=ours - half, high=ours + half)
        pins[at] = Pin(exact, rule.replicates or scenario.replicates, problem)
    return pins


def _select(rule: Selection, figures: Sequence[Figure], scenario: Scenario) -> list[int]:
    if by := getattr(rule, "by", None):
        check_name("estimator", by, scenario.estimators)
    chosen = list(range(len(figures)))
    for key in ("table", "estimator", "measure"):
        printed = dict.fromkeys(getattr(figure, key) for figure in figures)
        for name in (names := getattr(rule, key)):
            if name not in printed:
                raise InputError(
                    f"no printed figure has the {key} '{name}'{suggest(name, printed)}"
                )
        chosen = [at for at in chosen if not names or getattr(figures[at], key) in names]
    if rule.where is not None:
        condition = Condition(rule.where, scenario.factors)
        chosen = [at for at in chosen if condition.holds(figures[at].cells[0])]
    if not chosen:
        raise InputError("this entry selects no printed figure")
    return chosen
