"""Comparing a store with the figures that its scenario's ``published`` block lists."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from simstudy.analysis.choices import check_name
from simstudy.analysis.comparison.printed import (
    Levels,
    Pin,
    Printed,
    PrintedFigure,
    read_printed_table,
)
from simstudy.analysis.comparison.verdicts import (
    Comparison,
    FigurePair,
    reproduce_cell,
    tested_p_values,
)
from simstudy.analysis.significance import holm_cutoff
from simstudy.analysis.summary.frames import counted, span, with_factors
from simstudy.analysis.summary.reading import CellReader, Known, ReadOptions
from simstudy.bundled_files import bundled_path
from simstudy.errors import InputError, suggest
from simstudy.language.conditions import Condition
from simstudy.scenario.model import Scenario
from simstudy.scenario.specs import FigureFilter, KnownDifference, PublishedSpec
from simstudy.store.reader import Store

_RULES = ("outliers", "digits", "known_differences", "not_comparable")
_MOST_SHOWN = 30


@dataclass(frozen=True)
class Paper:
    """What a paper printed. ``blank`` counts the rows that have no value."""

    spec: PublishedSpec
    figures: list[PrintedFigure]
    blank: int
    same_stream: bool
    notes: list[str]
    """Notes on how its tables were read, and on what was left out of them."""


def read_paper(scenario: Scenario) -> Paper:
    """Read and check the tables, which lie beside the scenario or else among the bundled ones."""
    spec = scenario.spec.published
    if spec is None:
        raise InputError(
            f"{scenario.name} has no printed table to compare with; "
            "name one in the scenario, as in `published: table.csv`"
        )
    figures: list[PrintedFigure] = []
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
    scenario: Scenario, spec: PublishedSpec, figures: Sequence[PrintedFigure]
) -> Iterator[str]:
    printed = dict.fromkeys(figure.measure for figure in figures)
    for name in spec.measures:
        if name not in printed:
            place = scenario.locate(("published", "measures", name))
            yield f"{place}: no table prints the measure '{name}'{suggest(name, printed)}"


def _attach_rules(
    scenario: Scenario, spec: PublishedSpec, figures: list[PrintedFigure]
) -> list[str]:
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
    rule: KnownDifference,
    selected: Sequence[int],
    figures: Sequence[PrintedFigure],
    scenario: Scenario,
) -> dict[int, Pin]:
    """Our known value for each figure that a known difference selects, by position."""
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


def _select(rule: FigureFilter, figures: Sequence[PrintedFigure], scenario: Scenario) -> list[int]:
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


_FEWEST_TRUSTED = 100


def compare_with_paper(
    store: Store,
    paper: Paper,
    *,
    replicates: int | None = None,
    limits: Mapping[str, int] | None = None,
    chosen: Callable[[Levels], bool] = lambda levels: True,
    known: Known | None = None,
) -> Comparison | None:
    """Judge each figure in the ``chosen`` cells by their first ``replicates``.

    None if the store has results for none of them. For ``limits`` and ``known``, see `ReadOptions`.
    """
    pairs = _pair_up(
        ReadOptions(store, replicates, known=known, limits=limits or {}), paper, chosen
    )
    if not pairs:
        return None
    p_values = tested_p_values(pairs)
    cutoff = holm_cutoff(p_values, paper.spec.false_alarm_rate)
    rows = [_row(pair, cutoff) for pair in pairs]
    figures, factors = with_factors(rows, [pair.levels for pair in pairs], position=1)
    return Comparison(
        store.manifest.name,
        paper.spec.source,
        factors,
        figures,
        [
            *_method_notes(paper, pairs, len(p_values), cutoff),
            *_omissions(paper, pairs),
            *paper.notes,
        ],
        not_run=len(paper.figures) - len(pairs),
    )


def _pair_up(
    reading: ReadOptions, paper: Paper, chosen: Callable[[Levels], bool]
) -> list[FigurePair]:
    """Each printed figure with ours, in the paper's order, worked out one cell at a time."""
    store = reading.store
    cells, done = store.manifest.cells, cache(store.done)
    index = {frozenset(cell.levels.items()): at for at, cell in enumerate(cells)}
    by_cell: dict[int, list[int]] = {}
    for position, figure in enumerate(paper.figures):
        for levels in filter(chosen, figure.cells):
            cell = index.get(frozenset(levels.items()))
            if cell is not None and done(cell, figure.estimator) > 1:
                by_cell.setdefault(cell, []).append(position)
                break
    pairs = {}
    for cell, positions in by_cell.items():
        figures = [paper.figures[position] for position in positions]
        reproduced = reproduce_cell(CellReader(reading, cell), figures)
        for position, figure, ours in zip(positions, figures, reproduced, strict=True):
            exact = paper.same_stream and ours.replicates == figure.replicates
            pairs[position] = FigurePair(figure, cells[cell].levels, ours, exact)
    return [pairs[position] for position in sorted(pairs)]


def _row(pair: FigurePair, cutoff: float) -> dict[str, Any]:
    figure, ours = pair.figure, pair.ours
    verdict, reason = pair.verdict(cutoff)
    return {
        "table": figure.table,
        "estimator": figure.estimator,
        "term": figure.term,
        "measure": figure.measure,
        "printed": figure.printed.text,
        "value": figure.printed.value,
        "ours": ours.value,
        "mcse": ours.mcse,
        "se": pair.se,
        "z": pair.z,
        "replicates": ours.replicates,
        "printed_replicates": figure.replicates,
        "dropped": ours.dropped,
        "pinned": pair.pinned.figure.printed.value if pair.pinned else math.nan,
        "verdict": verdict,
        "reason": " ".join(reason.split()),
    }


def _method_notes(
    paper: Paper, pairs: Sequence[FigurePair], tests: int, cutoff: float
) -> Iterator[str]:
    from scipy.special import ndtri

    ours = span([pair.ours.replicates for pair in pairs])
    theirs = span([pair.figure.replicates for pair in pairs])
    if all(pair.exact for pair in pairs):
        yield f"{ours} replicates a cell on the paper's own random numbers: digits must match."
    elif any(pair.ours.replicates < pair.figure.replicates for pair in pairs):
        yield (
            f"Fewer replicates than the paper ({ours} a cell against {theirs}): "
            "only larger differences can be seen."
        )
    else:
        yield f"{ours} replicates a cell against the paper's {theirs}."
    if tests and min(pair.ours.replicates for pair in pairs) < _FEWEST_TRUSTED:
        yield f"Below {_FEWEST_TRUSTED} replicates MCSEs are rough, and false alarms likelier."
    if tests:
        yield (
            f"z is the gap beyond rounding, in both studies' Monte Carlo SEs. Over "
            f"{counted(tests, 'distinct test')} at {100 * paper.spec.false_alarm_rate:g}% in all, "
            f"|z| must pass about {-ndtri(cutoff / 2):.1f} to differ, or more with heavy tails."
        )


def _omissions(paper: Paper, pairs: Sequence[FigurePair]) -> Iterator[str]:
    trimmed = [pair for pair in pairs if pair.ours.dropped and pair.figure.outliers]
    finite = [pair for pair in pairs if pair.ours.dropped and not pair.figure.outliers]
    for group, what in ((trimmed, "outlying replicate"), (finite, "unbounded set")):
        if counts := [pair.ours.dropped for pair in group]:
            yield (
                f"As in the paper, {span(counts)} {what}{'s' * (max(counts) > 1)} "
                f"left out of {counted(len(group), 'figure')}."
            )
    if failed := [pair.ours.failed for pair in pairs if pair.ours.failed]:
        yield f"Failed fits, {span(failed)} a cell, left out of {counted(len(failed), 'figure')}."
    known = (pair.figure.known_differences for pair in pairs)
    if loose := sum(each is not None and not (each.ours or each.up_to) for each in known):
        yield (
            f"Not tested: {counted(loose, 'known difference')}. "
            "Give each its `printed` figure and `ours`, so that a change there is caught."
        )
    if missed := len(paper.figures) - len(pairs):
        yield f"Not run, so not judged: {missed:,} of the paper's {len(paper.figures):,} figures."
    if paper.blank:
        yield f"Illegible in print, so not judged: {counted(paper.blank, 'figure')}."
