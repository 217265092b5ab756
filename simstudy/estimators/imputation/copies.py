"""From data sets with gaps to batches of completed copies."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from simstudy.estimators.estimates import any_of
from simstudy.estimators.imputation.chained import Chains, predictor_count, too_few
from simstudy.estimators.imputation.options import Request
from simstudy.estimators.imputation.techniques import Source, describe_gaps, distinct_values
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.draws.random import next_word, start_stream, stream_key
from simstudy.numerics.jit import kernel

# Copies are made in batches of about so many values.
_BATCH_VALUES = 1_000_000
_UNGROUPED = "the imputations ignore the groups; name them as in auxiliary: C(group)"


class Copies(NamedTuple):
    """The completed copies of the replicates at ``positions``, each replicate's together.

    Attributes
    ----------
    variables
        Each is (replicate × copy, subject). There are none if all the replicates fail.
    seeds
        One for each copy.
    suspects
        Likely reasons, should a fit fail.
    """

    positions: Integers
    variables: dict[str, Floats]
    seeds: Words | None
    failures: dict[str, Booleans]
    warnings: dict[str, Booleans]
    suspects: dict[str, Booleans]


def completed(source: Source, sizes: Integers, request: Request) -> Iterator[Copies]:
    """Of each replicate's first ``sizes`` rows. Its copies depend on its data and seed alone."""
    step = max(1, _BATCH_VALUES // (predictor_count(source) * request.copies * max(source.n, 1)))
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for positions in np.split(alike, range(step, len(alike), step)):
            if size:
                yield from _of_one_size(source.take(positions, size), positions, request)
            else:
                yield Copies(positions, {}, None, {"no rows are left": positions >= 0}, {}, {})


def _of_one_size(source: Source, positions: Integers, request: Request) -> Iterator[Copies]:
    with np.errstate(all="ignore"):
        gaps = describe_gaps(source, request)
    failures = _unusable(source)
    for each in gaps.values():
        failures |= each.failures
    failed = any_of(failures, len(positions))
    if failed.any():
        reasons = {reason: mask[failed] for reason, mask in failures.items() if mask.any()}
        yield Copies(positions[failed], {}, None, reasons, {}, {})
    plans: dict[tuple[str, ...], list[int]] = {}
    for row in np.flatnonzero(~failed).tolist():
        plans.setdefault(tuple(str(each.technique[row]) for each in gaps.values()), []).append(row)
    for plan, rows in plans.items():
        part = source if len(rows) == len(positions) else source.take(np.array(rows))
        techniques = {name: each for name, each in zip(gaps, plan, strict=True) if each}
        needed = {name: gaps[name].needed[rows] for name in techniques}
        yield _copies(part, positions[rows], techniques, needed, request.copies)


def _copies(
    source: Source,
    positions: Integers,
    techniques: dict[str, str],
    needed: dict[str, Booleans],
    count: int,
) -> Copies:
    streams = np.empty((len(positions), count, 4), dtype=np.uint64)
    seeds = np.empty(len(positions) * count, dtype=np.uint64)
    _start_streams(source.seeds[:, None] ^ stream_key("impute"), streams, seeds)
    chains = Chains(source, techniques, needed, streams)
    filled = chains.run()
    warnings = chains.warnings | (_ignored_groups(source) if techniques else {})
    suspects = {
        f"'{name}' was imputed below zero, which imputation: pmm avoids": negative
        for name in techniques
        if (negative := _newly_negative(source.variables[name], filled[name])).any()
    }
    return Copies(positions, filled, seeds, chains.failures, warnings, suspects)


def _newly_negative(given: Floats, filled: Floats) -> Booleans:
    return (filled.reshape(len(given), -1) < 0).any(axis=1) > (given < 0).any(axis=1)


def _unusable(source: Source) -> dict[str, Booleans]:
    failures: dict[str, Booleans] = {}
    for name, values in source.variables.items():
        known = np.count_nonzero(~np.isnan(values), axis=1)
        takes_part = (known < source.n) | (name not in source.optional)
        failures[f"'{name}' has an infinite value"] = np.isinf(values).max(axis=1) & takes_part
        failures[too_few(name)] = (known < source.n) & (known <= len(source.columns))
    return failures


def _ignored_groups(source: Source) -> dict[str, Booleans]:
    """Imputations that are independent within a cluster make its members look less alike."""
    known = [source.variables[name] for name in source.categorical & source.variables.keys()]
    ignored = np.zeros(len(source.seeds), dtype=bool)
    for groups in source.clusters:
        # A variable tells the groups apart if they add nothing to its distinct values.
        pairs = (distinct_values(values + np.pi * groups) for values in known)
        told = [pair == distinct_values(v) for pair, v in zip(pairs, known, strict=True)]
        ignored |= ~np.any(told, axis=0)
    return {_UNGROUPED: ignored} if ignored.any() else {}


@kernel
def _start_streams(keys: Words, streams: Words, seeds: Words) -> None:
    """A stream for each copy's draws, and a seed for its fit."""
    for replicate in range(len(keys)):
        for copy in range(streams.shape[1]):
            start_stream(streams[replicate, copy], keys[replicate], copy)
            seeds[replicate * streams.shape[1] + copy] = next_word(streams[replicate, copy])
