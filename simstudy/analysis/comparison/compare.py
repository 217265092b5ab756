"""Compare a store with a paper's printed figures."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from simstudy.analysis.comparison.figures import Paper
from simstudy.analysis.comparison.reproduced import reproduce_cell
from simstudy.analysis.comparison.result import Comparison
from simstudy.analysis.comparison.tables import Levels
from simstudy.analysis.comparison.verdicts import Pair, tested_p_values
from simstudy.analysis.significance import holm_cutoff
from simstudy.analysis.summary.frames import counted, span, with_factors
from simstudy.analysis.summary.reading import CellReader, Known, Reading
from simstudy.store.reader import Store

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

    None if the store has results for none of them. For ``limits`` and ``known``, see `Reading`.
    """
    pairs = _pair_up(Reading(store, replicates, known=known, limits=limits or {}), paper, chosen)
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


def _pair_up(reading: Reading, paper: Paper, chosen: Callable[[Levels], bool]) -> list[Pair]:
    """Pairs in the paper's order, though worked out cell by cell so as to hold one at a time."""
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
            pairs[position] = Pair(figure, cells[cell].levels, ours, exact)
    return [pairs[position] for position in sorted(pairs)]


def _row(pair: Pair, cutoff: float) -> dict[str, Any]:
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


def _method_notes(paper: Paper, pairs: Sequence[Pair], tests: int, cutoff: float) -> Iterator[str]:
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


def _omissions(paper: Paper, pairs: Sequence[Pair]) -> Iterator[str]:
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
