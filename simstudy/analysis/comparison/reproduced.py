"""Our value for a printed figure, on the paper's scale and by the paper's rules."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from simstudy.analysis.comparison.tables import Figure
from simstudy.analysis.measures.paired import Influences
from simstudy.analysis.measures.sample import Chunks, Sample
from simstudy.analysis.measures.trimming import without_largest
from simstudy.analysis.significance import degrees_of_freedom
from simstudy.analysis.summary.reading import CellReader
from simstudy.errors import InputError, suggest
from simstudy.numerics import confidence_sets
from simstudy.scenario.measure_names import MCSE, MEASURES


@dataclass(frozen=True)
class Reproduced:
    """Of ``replicates`` run, the value rests on ``used``; ``dropped`` were left out by rule."""

    value: float
    mcse: float
    degrees: float
    replicates: int
    used: int
    dropped: int
    failed: int
    unstable: bool


def reproduce_cell(reader: CellReader, figures: list[Figure]) -> list[Reproduced]:
    """Our value for each of a cell's figures. Those from the same sample are measured together."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for position, figure in enumerate(figures):
        rule = figure.outliers and (figure.outliers.by, figure.outliers.drop, figure.replicates)
        key = figure.estimator, figure.term, rule, figure.reading.finite
        groups.setdefault(key, []).append(position)
    found: dict[int, Reproduced] = {}
    for positions in groups.values():
        first, names = figures[positions[0]], [figures[at].ours.name for at in positions]
        adjust = partial(_kept, reader, first) if first.outliers or first.reading.finite else None
        influences = reader.influences(first.estimator, first.term, names, adjust=adjust)
        influences.of(names)
        found |= {at: _reproduce(reader, figures[at], influences) for at in positions}
    return [found[position] for position in range(len(figures))]


def _reproduce(reader: CellReader, figure: Figure, influences: Influences) -> Reproduced:
    name, reading, measures = figure.ours.name, figure.reading, influences.measures
    if name not in (*MEASURES, *reader.reading.definitions) and measures["n_ok"]:
        _check_diagnostic(reader, figure)
    influence, used = influences[name], influences.count(name)
    return Reproduced(
        value=reading.scale * (abs(influence.value) if reading.absolute else influence.value),
        mcse=reading.scale * float(measures.get(name + MCSE, math.nan)),
        degrees=min(degrees_of_freedom(influence.terms, used), influence.degrees),
        replicates=influences.replicates,
        used=used,
        dropped=int(measures["n_trimmed"]),
        failed=int(measures["n_failed"]),
        unstable=any(measures[flag] for flag in figure.ours.flags),
    )


def _kept(reader: CellReader, figure: Figure, chunks: Chunks) -> Chunks:
    """The replicates that the paper would have kept."""
    kept = chunks
    if rule := figure.outliers:
        judge = reader.chunks(rule.by, figure.term) if rule.by else chunks
        run = sum(int(np.count_nonzero(~np.isnan(chunk.outcomes()))) for chunk in chunks())
        kept = without_largest(chunks, judge, round(rule.drop * run / figure.replicates))
    return (lambda: map(_bounded, kept())) if figure.reading.finite else kept


def _bounded(sample: Sample) -> Sample:
    if sample.lower is None or sample.upper is None:
        return sample
    return sample.keeping(confidence_sets.length(sample.lower, sample.upper) != np.inf)


def _check_diagnostic(reader: CellReader, figure: Figure) -> None:
    known = reader.reading.store.diagnostics(figure.estimator)
    name = figure.ours.name.rpartition("_")[0]
    if name not in known:
        raise InputError(
            f"{figure.place}: {figure.estimator} has no diagnostic '{name}'{suggest(name, known)}"
        )
