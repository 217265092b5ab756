"""From a batch with gaps to batches of completed copies, and from their fits to one result."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simstudy.estimators.design import Design
from simstudy.estimators.estimates import Estimates, any_of, failed_fit, gather
from simstudy.estimators.imputation.chained import Chains, predictor_count, too_few
from simstudy.estimators.imputation.options import Options, Request
from simstudy.estimators.imputation.pooling import pool
from simstudy.estimators.imputation.techniques import describe_gaps, distinct_values
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.draws.random import next_word, start_stream, stream_key
from simstudy.numerics.jit import kernel

# Copies are made in batches of about so many values, and kept for other estimators if they are few.
_BATCH_VALUES = 1_000_000
_KEPT_VALUES = 20_000_000
_UNGROUPED = "the imputations ignore the groups; name them as in auxiliary: C(group)"


class Copies(NamedTuple):
    """The copies of the replicates at ``positions``, each replicate's together; None if all fail.

    ``suspects`` are likely reasons, should a fit fail.
    """

    positions: Integers
    design: Design | None
    failures: dict[str, Booleans]
    warnings: dict[str, Booleans]
    suspects: dict[str, Booleans]


def fit_copies(
    design: Design,
    fit: Callable[[Design], Estimates],
    terms: tuple[str, ...],
    request: Request,
    options: Options,
) -> Estimates:
    few = design.columns.size * request.copies <= _KEPT_VALUES
    batches: Iterable[Copies] = design.shared(_kept, request) if few else completed(design, request)
    fitted, failed = [], []
    for positions, copies, failures, warnings, suspects in batches:
        if copies is None:
            nothing = failed_fit(terms, "", len(positions))
            failed.append((positions, replace(nothing, failures=failures)))
            continue
        residual_df = copies.n - len(design.model.regressors)
        part = pool(fit(copies), request.copies, design.level, residual_df, options)
        for reason, mask in part.failures.items():
            hinted = {f"{reason}; {hint}": mask & suspect for hint, suspect in suspects.items()}
            failures = failures | hinted | {reason: mask}
        warnings = warnings | dict(part.warnings)
        fitted.append((positions, replace(part, failures=failures, warnings=warnings)))
    return gather(fitted + failed, design.replicates)


def completed(design: Design, request: Request) -> Iterator[Copies]:
    """Each replicate's copies depend on its own data and seed alone."""
    step = max(1, _BATCH_VALUES // (predictor_count(design) * request.copies * max(design.n, 1)))
    for size in np.unique(design.counts):
        alike = np.flatnonzero(design.counts == size)
        for positions in np.split(alike, range(step, len(alike), step)):
            if size:
                yield from _of_one_size(design.take(positions), positions, request)
            else:
                yield Copies(positions, None, {"no rows are left": positions >= 0}, {}, {})


def _kept(design: Design, request: Request) -> list[Copies]:
    return list(completed(design, request))


def _of_one_size(design: Design, positions: Integers, request: Request) -> Iterator[Copies]:
    assert design.source is not None
    with np.errstate(all="ignore"):
        gaps = describe_gaps(design.source, request)
    failures = _unusable(design)
    for each in gaps.values():
        failures |= each.failures
    failed = any_of(failures, design.replicates)
    if failed.any():
        reasons = {reason: mask[failed] for reason, mask in failures.items() if mask.any()}
        yield Copies(positions[failed], None, reasons, {}, {})
    plans: dict[tuple[str, ...], list[int]] = {}
    for row in np.flatnonzero(~failed).tolist():
        plans.setdefault(tuple(str(each.technique[row]) for each in gaps.values()), []).append(row)
    for plan, rows in plans.items():
        part = design if len(rows) == design.replicates else design.take(np.array(rows))
        techniques = {name: each for name, each in zip(gaps, plan, strict=True) if each}
        needed = {name: gaps[name].needed[rows] for name in techniques}
        yield _copies(part, positions[rows], techniques, needed, request.copies)


def _copies(
    design: Design,
    positions: Integers,
    techniques: dict[str, str],
    needed: dict[str, Booleans],
    count: int,
) -> Copies:
    assert design.source is not None
    streams = np.empty((design.replicates, count, 4), dtype=np.uint64)
    seeds = np.empty(design.replicates * count, dtype=np.uint64)
    _start_streams(design.seeds[:, None] ^ stream_key("impute"), streams, seeds)
    chains = Chains(design, techniques, needed, streams)
    filled = chains.run()
    columns = np.ascontiguousarray(design.source.build(filled))
    extra = {name: values.repeat(count, axis=0) for name, values in design.extra.items()}
    copies = Design(design.model, columns, seeds, design.level, extra=extra)
    warnings = chains.warnings | (_ignored_groups(design) if techniques else {})
    suspects = {
        f"'{name}' was imputed below zero, which imputation: pmm avoids": negative
        for name in techniques
        if (negative := _newly_negative(design.source.variables[name], filled[name])).any()
    }
    return Copies(positions, copies, chains.failures, warnings, suspects)


def _newly_negative(given: Floats, filled: Floats) -> Booleans:
    return (filled.reshape(len(given), -1) < 0).any(axis=1) > (given < 0).any(axis=1)


def _unusable(design: Design) -> dict[str, Booleans]:
    assert design.source is not None
    failures: dict[str, Booleans] = {}
    for name, values in design.source.variables.items():
        known = np.count_nonzero(~np.isnan(values), axis=1)
        failures[f"'{name}' has an infinite value"] = np.isinf(values).max(axis=1)
        failures[too_few(name)] = (known < design.n) & (known <= len(design.model.columns))
    for name, values in design.extra.items():
        reason = f"a value of '{name}' is missing, and only a formula's terms are imputed"
        failures[reason] = np.isnan(values).max(axis=(1, 2))
    return failures


def _ignored_groups(design: Design) -> dict[str, Booleans]:
    """Imputations that are independent within a cluster make its members look less alike."""
    assert design.source is not None
    variables, extra = design.source.variables, design.extra
    known = [variables[name] for name in design.source.categorical & variables.keys()]
    known += list(extra["absorb"].swapaxes(0, 1)) if "absorb" in extra else []
    ignored = np.zeros(design.replicates, dtype=bool)
    for key in {"cluster", "groups"} & extra.keys():
        for groups in extra[key].swapaxes(0, 1):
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
