"""The shuffles of a randomisation test, and the statistic by which their results are ranked."""

import numpy as np

from simstudy.inference.bootstrap import is_joint
from simstudy.inference.design import Design
from simstudy.inference.estimates import TEST, Estimates, any_of
from simstudy.inference.groups import groups_of
from simstudy.inference.resampling import copied, sampling_units, streams
from simstudy.numerics.arrays import Booleans, Floats, Integers, Words
from simstudy.numerics.jit import kernel
from simstudy.numerics.random import next_word, start_stream, uniform


@np.errstate(all="ignore")
def extremeness(fit: Estimates, replicates: int) -> Floats:
    """The (replicate, term) statistic, greater for more evidence; NaN where the fit failed."""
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


def can_move(design: Design) -> Booleans:
    """Whether clusters can be permuted: each has one value, or they have equally many rows."""
    if design.cluster is None:
        return np.ones(design.replicates, dtype=bool)
    clusters = groups_of(design, "cluster")
    is_constant = np.all([clusters.is_constant(x) for x in design.columns.swapaxes(0, 1)], axis=0)
    lengths = np.take_along_axis(np.diff(design.shared(sampling_units).starts), clusters.codes, 1)
    if design.blocks is not None:
        return is_constant | groups_of(design, "blocks").is_constant(lengths)
    return is_constant | ((lengths == lengths[:, :1]) | ~design.present).all(axis=1)


def shuffled(design: Design, parents: Integers, numbers: Integers) -> tuple[Floats, Words]:
    """The columns of these replicates in the permutations with these numbers, and a seed each."""
    units = design.shared(sampling_units)
    rows, seeds = np.empty((len(parents), design.n), np.int64), np.empty(len(parents), np.uint64)
    _shuffle(streams(design, "permutations"), *units[1:], parents, numbers, rows, seeds)
    return copied(design.columns, parents, rows, design.counts[parents]), seeds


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
