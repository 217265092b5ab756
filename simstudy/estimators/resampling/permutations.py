"""Randomisation tests: a method's own statistic, against its values on permuted data."""

from dataclasses import replace
from functools import partial

import numpy as np

from simstudy.errors import InputError
from simstudy.estimators.design import Design
from simstudy.estimators.estimates import TEST, Estimates, any_of, failed_fit, with_tests
from simstudy.estimators.inference.groups import groups_of
from simstudy.estimators.inference.options import Fitter, Plan, Traits
from simstudy.estimators.inference.permuted_columns import Scheme, schemes
from simstudy.estimators.resampling.bootstrap import in_parts, is_joint
from simstudy.estimators.resampling.copies import (
    copied,
    over_copies,
    sampling_units,
    streams,
    unit_failures,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.draws.random import next_word, start_stream, uniform
from simstudy.numerics.jit import kernel

# Statistics that are equal in exact arithmetic differ by rounding.
_TIED = 1e-9


def permuted(design: Design, *, fit: Fitter, plan: Plan, traits: Traits) -> Estimates:
    """``fit``, with p = (1 + the permutations at least as extreme) / (1 + the permutations)."""
    return in_parts(design, partial(_tested, fit=fit, plan=plan, traits=traits), plan.permutations)


def _tested(design: Design, fit: Fitter, plan: Plan, traits: Traits) -> Estimates:
    whole = fit(design)
    failures = {**whole.failures, **unit_failures(design)}
    if any_of(failures, design.replicates).all():
        return replace(whole, failures=failures)
    terms = tuple(term for term in whole.terms if term != TEST or not plan.test)
    try:
        planned = schemes(traits, plan, design.model, terms)
    except InputError as error:
        return failed_fit(whole.terms, str(error), design.replicates)
    observed, usual = _extremeness(whole, design.replicates)[..., None], with_tests(whole).p_value
    p_value = np.full(observed.shape[:2], np.nan) if usual is None else np.array(usual)
    failed, is_stuck = (
        np.zeros(design.replicates, dtype=np.int64),
        np.ones(design.replicates, dtype=bool),
    )

    def statistic(batch: Design) -> Floats:
        found = fit(batch)
        if found.terms != whole.terms:
            return np.full((batch.replicates, len(whole.terms)), np.nan)
        return _extremeness(found, batch.replicates)

    for scheme in planned:
        draws = over_copies(design, statistic, plan.permutations, partial(_make, design, scheme))
        served = [whole.terms.index(t) for t in (whole.terms if plan.test else scheme.terms)]
        counts = (~np.isnan(draws[:, served])).sum(axis=2)
        extreme = (draws >= observed * (1 - _TIED * np.sign(observed))).sum(axis=2)[:, served]
        can_move = _can_move(design, scheme)
        is_known = can_move[:, None] & ~np.isnan(observed[:, served, 0])
        p_value[:, served] = np.where(is_known, (1 + extreme) / (1 + counts), np.nan)
        failed = np.maximum(failed, can_move * (plan.permutations - counts.max(axis=1)))
        is_stuck &= ~can_move
    failures |= {
        "clusters of different sizes cannot exchange a variable that varies within them; "
        "to permute within groups, use 'blocks'": is_stuck,
        "the fit failed in half or more of the permutations": 2 * failed >= plan.permutations,
    }
    warnings = {**whole.warnings, "permutations in which the fit failed are left out": failed > 0}
    return replace(whole, p_value=p_value, failures=failures, warnings=warnings)


@np.errstate(all="ignore")
def _extremeness(fit: Estimates, replicates: int) -> Floats:
    """(replicate, term), greater for more evidence; NaN where the fit failed."""
    if is_joint(fit) and "test_f" in fit.diagnostics:
        values = fit.diagnostics["test_f"][:, None]
    elif fit.estimate is not None and fit.se is not None:
        values = np.abs(np.where(fit.estimate == 0, 0.0, fit.estimate / fit.se))
    elif fit.p_value is not None:
        values = -fit.p_value
    else:
        assert fit.estimate is not None
        values = np.abs(fit.estimate)
    if fit.hypothesis is not None and TEST in fit.terms:
        values = values[:, [fit.terms.index(TEST)]]
    values = np.broadcast_to(values, (replicates, len(fit.terms)))
    return np.where(any_of(fit.failures, replicates)[:, None], np.nan, values)


def _can_move(design: Design, scheme: Scheme) -> Booleans:
    """Clusters exchange one value each, or else their rows' values in order."""
    if "cluster" not in design.extra:
        return np.ones(design.replicates, dtype=bool)
    clusters = groups_of(design, "cluster")
    is_constant = np.all([clusters.share(design.columns[:, at]) for at in scheme.moved], axis=0)
    lengths = np.take_along_axis(np.diff(design.shared(sampling_units).starts), clusters.codes, 1)
    if "blocks" in design.extra:
        return is_constant | groups_of(design, "blocks").share(lengths)
    return is_constant | ((lengths == lengths[:, :1]) | ~design.present).all(axis=1)


def _make(design: Design, scheme: Scheme, parents: Integers, numbers: Integers) -> Design:
    units, sizes = design.shared(sampling_units), design.counts[parents]
    rows, seeds = np.empty((len(parents), design.n), np.int64), np.empty(len(parents), np.uint64)
    _shuffle(streams(design, "permutations"), *units[1:], parents, numbers, rows, seeds)
    n = max(int(sizes.max()), 1)
    columns = design.columns[parents, :, :n]
    before = None if scheme.effects is None else (scheme.effects[:, None] * columns).sum(axis=1)
    moved = design.shared(_columns, tuple(scheme.moved))
    columns[:, scheme.moved] = copied(moved, parents, rows, sizes)
    for column, parts in scheme.products.items():
        columns[:, column] = columns[:, parts].prod(axis=1)
    if scheme.effects is not None:
        columns[:, -1] += (scheme.effects[:, None] * columns).sum(axis=1) - before
    extra = {name: v[parents % len(v), :, :n] for name, v in design.extra.items()}
    ragged = None if (sizes == n).all() else sizes
    return Design(design.model, columns, seeds, design.level, sizes=ragged, extra=extra)


def _columns(design: Design, positions: tuple[int, ...]) -> Floats:
    return np.ascontiguousarray(design.columns[:, list(positions)])


@kernel
def _shuffle(
    keys: Words,
    members: Integers,
    starts: Integers,
    order: Integers,
    bounds: Integers,
    parents: Integers,
    numbers: Integers,
    rows: Integers,
    seeds: Words,
) -> None:
    """For each row, the one whose value it takes: Fisher and Yates's shuffle in each block."""
    state, givers = np.empty(4, dtype=np.uint64), np.empty(order.shape[1], dtype=np.int64)
    for copy in range(len(parents)):
        parent = parents[copy]
        start_stream(state, keys[parent], numbers[copy])
        seeds[copy] = next_word(state)
        for block in range(bounds.shape[1] - 1):
            first = bounds[parent, block]
            for at in range(first, bounds[parent, block + 1]):
                other = first + int(uniform(state) * (at - first + 1))
                givers[at] = givers[other]
                givers[other] = order[parent, at]
        own, edges = members[parent], starts[parent]
        for at in range(bounds[parent, -1]):
            taker, giver = order[parent, at], givers[at]
            for place in range(edges[taker + 1] - edges[taker]):
                source = min(edges[giver] + place, edges[giver + 1] - 1)
                rows[copy, own[edges[taker] + place]] = own[source]
