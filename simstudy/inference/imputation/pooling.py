"""Completed copies of a batch, a method's fits to them, and their pooling by Rubin's rules."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, fdtrc

from simstudy.inference.estimates import (
    TEST,
    Estimates,
    any_of,
    directed,
    has_own_test,
    is_one_sided,
    wald_limits,
    wald_p_value,
)
from simstudy.inference.imputation.chained import (
    Chains,
    IncompleteData,
    describe_gaps,
    distinct_values,
    predictor_count,
    too_few,
)
from simstudy.inference.options import ImputationSettings, Options
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.jit import kernel
from simstudy.numerics.random import next_word, start_stream, stream_key


@np.errstate(all="ignore")
def pool(
    fits: Estimates, m: int, level: float, options: Options, *, keeps_own_tests: bool = False
) -> Estimates:
    """Rubin's (1987) rules over each ``m`` consecutive rows of ``fits``.

    The variance is T = W + (1 + 1/m)B, where W is the mean squared SE and B the variance of the
    estimates. Intervals use Student's t with Barnard and Rubin's (1999) degrees of freedom.
    Diagnostics are averaged; ``missing_information`` is the largest (1 + 1/m)B / T of any term.
    A single copy is analysed as if its values had been observed.

    The p-value is Wald's, for the ``mu`` and ``alternative`` among the ``options``. Any other test
    is pooled from its p-values. That includes, if it ``keeps_own_tests``, whichever p-values are
    not those of Wald's test of zero.
    """
    if m == 1:
        return replace(fits, draws={})

    def by_copy(values: np.ndarray) -> np.ndarray:
        # With the copies last, each replicate is summed in the same order in any batch.
        return np.ascontiguousarray(np.moveaxis(values.reshape(-1, m, *values.shape[1:]), 1, -1))

    def in_any(masks: Mapping[str, Booleans]) -> dict[str, Booleans]:
        return {text: by_copy(mask).max(axis=-1) for text, mask in masks.items()}

    diagnostics = {name: by_copy(values).mean(axis=-1) for name, values in fits.diagnostics.items()}
    estimate = None if fits.estimate is None else by_copy(fits.estimate).mean(axis=-1)
    se = lower = upper = df = p_value = None
    if estimate is not None and fits.estimate is not None and fits.se is not None:
        between = (1 + 1 / m) * by_copy(fits.estimate).var(axis=-1, ddof=1)
        total = by_copy(fits.se**2).mean(axis=-1) + between
        share = np.where(between > 0, between / total, 0.0)
        complete = np.inf if fits.df is None else by_copy(fits.df).mean(axis=-1)
        observed = (1 - share) * complete * (1 - 2 / (complete + 3))
        se, df = np.sqrt(total), 1 / (share**2 / (m - 1) + 1 / observed)
        lower, upper = wald_limits(estimate, se, level, df)
        diagnostics["missing_information"] = np.fmax.reduce(share, axis=1)
    joint = options.get("test") and TEST not in fits.terms
    if fits.p_value is not None and (se is None or joint or options.get("permutations")):
        tested = diagnostics.get("test_df", np.ones(1))[:, None]
        p_value = _combined_p_value(by_copy(fits.p_value), tested)
    elif estimate is not None and se is not None and df is not None:
        if options.get("test"):
            at = [fits.terms.index(TEST)] * len(fits.terms)
            p_value = wald_p_value(estimate[:, at], se[:, at], df[:, at])
        elif options.get("mu") or is_one_sided(options.get("alternative", "")):
            shift, alternative = estimate - options.get("mu", 0), options.get("alternative", "")
            p_value = directed(wald_p_value(shift, se, df), shift, alternative)
            if is_one_sided(alternative):
                lower, upper = wald_limits(estimate, se, 2 * level - 1, df)
                unbounded = lower if alternative == "less" else upper
                unbounded[:] = -np.inf if alternative == "less" else np.inf
        elif keeps_own_tests and fits.p_value is not None:
            combined = _combined_p_value(by_copy(fits.p_value), np.ones((1, 1)))
            is_own = by_copy(has_own_test(fits)).max(axis=-1)
            p_value = np.where(is_own, combined, wald_p_value(estimate, se, df))
    return Estimates(
        fits.terms,
        estimate,
        se,
        lower,
        upper,
        p_value,
        diagnostics=diagnostics,
        failures=in_any(fits.failures),
        warnings=in_any(fits.warnings),
        df=df,
        estimate_only=fits.estimate_only,
    )


def _combined_p_value(p_values: Floats, k: Floats) -> Floats:
    """Li, Meng, Raghunathan and Rubin's (1991) D₂, from the χ² on k degrees of each p-value."""
    m = p_values.shape[-1]
    statistics = chdtri(k[..., None], np.maximum(p_values, 1e-300))
    increase = np.maximum((1 + 1 / m) * np.sqrt(statistics).var(axis=-1, ddof=1), 0)
    pooled = (statistics.mean(axis=-1) / k - (m + 1) / (m - 1) * increase) / (1 + increase)
    denominator = np.minimum(k ** (-3 / m) * (m - 1) * (1 + 1 / increase) ** 2, 1e8)
    return fdtrc(k, denominator, np.maximum(pooled, 0))


# Copies are made in batches of about so many values.
_BATCH_VALUES = 1_000_000
_UNGROUPED = "the imputations ignore the groups; name them as in auxiliary: C(group)"


class Copies(NamedTuple):
    """The completed copies of the replicates at ``positions``, each replicate's together.

    Attributes
    ----------
    variables
        Each is (replicate × copy, row). There are none if all the replicates fail.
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


def completed(
    source: IncompleteData, sizes: Integers, request: ImputationSettings
) -> Iterator[Copies]:
    """Completed copies of the first ``sizes`` rows, each from its own data and seed alone."""
    step = max(1, _BATCH_VALUES // (predictor_count(source) * request.copies * max(source.n, 1)))
    for size in np.unique(sizes).tolist():
        alike = np.flatnonzero(sizes == size)
        for positions in np.split(alike, range(step, len(alike), step)):
            if size:
                yield from _of_one_size(source.take(positions, size), positions, request)
            else:
                yield Copies(positions, {}, None, {"no rows are left": positions >= 0}, {}, {})


def _of_one_size(
    source: IncompleteData, positions: Integers, request: ImputationSettings
) -> Iterator[Copies]:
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
    source: IncompleteData,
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


def _unusable(source: IncompleteData) -> dict[str, Booleans]:
    failures: dict[str, Booleans] = {}
    for name, values in source.variables.items():
        known = np.count_nonzero(~np.isnan(values), axis=1)
        takes_part = (known < source.n) | (name not in source.optional)
        failures[f"'{name}' has an infinite value"] = np.isinf(values).max(axis=1) & takes_part
        failures[too_few(name)] = (known < source.n) & (known <= len(source.columns))
    return failures


def _ignored_groups(source: IncompleteData) -> dict[str, Booleans]:
    """A warning where imputation ignores the clusters, whose members then look less alike."""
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
