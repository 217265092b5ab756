"""Rows that belong together: clusters, blocks, and fixed effects absorbed without their columns."""

import math
from typing import Literal, NamedTuple

import numpy as np

from simstudy.inference.design import Design
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.groups import Groups, groups_by_appearance
from simstudy.numerics.jit import helper_kernel, kernel
from simstudy.numerics.linear_algebra import COLLINEAR, ROUNDING

Labels = Literal["cluster", "absorb", "blocks", "strata"]


def groups_of(design: Design, name: Labels, *columns: int) -> Groups:
    """The groups of rows that agree in these columns of a field of labels; by default in all."""
    return design.shared(_groups_of, name, columns or tuple(range(design.row_data[name].shape[1])))


def units_of(design: Design, *, clustered: bool = True) -> Groups:
    """The independent units: the clusters, or else the rows."""
    if clustered and design.cluster is not None:
        return groups_of(design, "cluster")
    return Groups(np.where(design.present, np.arange(design.n), -1), design.counts)


def _groups_of(design: Design, name: Labels, columns: tuple[int, ...]) -> Groups:
    if len(columns) == 1:
        return groups_by_appearance(design.row_data[name][:, columns[0]], design.counts)
    first, rest = groups_of(design, name, columns[0]), groups_of(design, name, *columns[1:])
    return groups_by_appearance(first.codes * design.n + rest.codes, design.counts)


MOST_INDICATORS = 300
_MOST_ITERATIONS = 10_000
_CONVERGED = 1e-24


class Span(NamedTuple):
    """The absorbed effects' part in the hat matrix, for rows times their root weights.

    Attributes
    ----------
    leverage
        The leverage from the one effect that gets no indicators.
    indicators
        The indicators of the other effects, net of that one.
    """

    leverage: Floats
    indicators: Floats
    failures: dict[str, Booleans]


def weights_of(design: Design) -> Floats:
    """The (replicate, row) weights, which are zero in the padding."""
    weights = design.weights[:, 0] if design.weights is not None else 1.0
    return np.where(design.present, weights, 0.0)


def effects_of(design: Design) -> list[Groups]:
    assert design.absorb is not None
    return [groups_of(design, "absorb", at) for at in range(design.absorb.shape[1])]


def remove_effects(
    columns: Floats, weights: Floats, effects: list[Groups], sizes: Integers
) -> Booleans:
    """Replace ``columns`` with their residuals on all the effects; say where that converged."""
    counts = np.stack([effect.counts for effect in effects], axis=1)
    codes = np.stack([effect.codes for effect in effects], axis=1)
    codes += (counts.cumsum(axis=1) - counts)[:, :, None]
    return _remove(columns, weights, codes, counts.sum(axis=1), sizes)


@np.errstate(all="ignore")
def fitted_effects(design: Design, values: Floats, used: Booleans) -> Floats:
    """Each row's sum of the absorbed effects, when they are fitted to the values in ``used``.

    It is NaN where those rows do not decide it: a level is new, or no chain of rows links two.
    """
    assert design.absorb is not None
    weights, values = np.where(used, weights_of(design), 0.0), np.where(used, values, 0.0)
    is_known, first = design.present, used.argmax(axis=1)[:, None]
    for at, effect in enumerate(effects := effects_of(design)):
        is_known = is_known & (effect.spread(effect.sums(weights)) > 0)
        is_known &= ~np.isnan(design.absorb[:, at])
    codes = (np.where(is_known, x.codes, np.take_along_axis(x.codes, first, 1)) for x in effects)
    effects = [groups_by_appearance(each, design.counts) for each in codes]
    # A row is linked if the fit gives back its part of some arbitrary effects.
    scale = np.abs(values).max(axis=1, keepdims=True)
    probe = scale * sum(np.sin((x.codes + 1.0) * (at + 1.5)) for at, x in enumerate(effects))
    given = np.stack([values, values + used * probe], axis=1)
    remove_effects(rest := given.copy(), weights, effects, design.counts)
    found, moved = (given - rest).swapaxes(0, 1)
    is_linked = used | (np.abs(moved - found - probe) <= 1e-6 * scale)
    return np.where(is_known & is_linked, found, np.nan)


def absorbed_parameters(design: Design) -> Integers:
    """The number of absorbed parameters in each replicate. Use ``design.shared``."""
    return (
        parameters(effects_of(design), design.counts)
        if design.absorb is not None
        else 0 * design.counts
    )


def parameters(
    effects: list[Groups], sizes: Integers, counted: list[Booleans] | None = None
) -> Integers:
    """The rank of the ``counted`` effects' indicators, with a constant.

    It is exact for one or two effects. For more it allows for each one's largest overlap with an
    earlier one, and may be a little too high.
    """
    counted = counted or [np.ones(len(effects[0].counts), dtype=bool)] * len(effects)
    rank = np.ones_like(effects[0].counts)
    for at, effect in enumerate(effects):
        overlap = np.ones_like(rank)
        for earlier, is_counted in zip(effects[:at], counted, strict=False):
            parts = _components(effect.codes, earlier.codes, effect.counts, sizes)
            overlap = np.maximum(overlap, parts * is_counted)
        rank += (effect.counts - overlap) * counted[at]
    return rank


def nested_in_clusters(design: Design) -> list[Booleans]:
    """For each effect, the replicates in which none of its groups spans two clusters."""
    assert design.cluster is not None
    ways = design.cluster.swapaxes(0, 1)
    return [
        np.any([effect.is_constant(way) for way in ways], axis=0) for effect in effects_of(design)
    ]


@np.errstate(all="ignore")
def span(design: Design, implicit: list[Booleans] | bool) -> Span:
    """The absorbed effects' `Span`. The largest that may be ``implicit`` gets no indicators."""
    effects, weights = effects_of(design), weights_of(design)
    counts = np.array([effect.counts for effect in effects])
    allowed = np.broadcast_to(implicit, counts.shape)
    chosen = (counts * allowed).argmax(axis=0)
    is_implicit = allowed & (np.arange(len(effects))[:, None] == chosen)
    too_many = (counts * ~is_implicit).sum(axis=0) > MOST_INDICATORS
    levels = counts * ~is_implicit * ~too_many
    indicators = np.concatenate(
        [
            (effect.codes[:, None] == np.arange(own.max())[:, None]) & (own > 0)[:, None, None]
            for effect, own in zip(effects, levels, strict=True)
        ],
        axis=1,
        dtype=float,
    )
    everyone, has_one = np.arange(design.replicates), is_implicit.any(axis=0)
    codes = np.array([effect.codes for effect in effects])[chosen, everyone]
    largest = Groups(np.where(has_one[:, None], codes, -1), counts[chosen, everyone])
    remove_effects(indicators, weights, [largest], design.counts * has_one)
    totals = np.take_along_axis(
        largest.product_sums(weights[:, None], np.ones(codes.shape))[:, 0], np.maximum(codes, 0), 1
    )
    reason = f"these leverages need indicators for more than {MOST_INDICATORS} absorbed groups"
    return Span(
        np.where(has_one[:, None], weights / totals, 0.0),
        indicators * np.sqrt(weights)[:, None],
        {reason: too_many},
    )


@kernel
def _remove(
    columns: Floats, weights: Floats, codes: Integers, levels: Integers, sizes: Integers
) -> Booleans:
    converged = np.ones(len(columns), dtype=np.bool_)
    for replicate in range(len(columns)):
        n, own = sizes[replicate], codes[replicate]
        space, change = np.zeros((3, levels[replicate])), np.empty(n)
        for effect in range(len(own)):
            for row in range(n):
                space[0, own[effect, row]] += weights[replicate, row]
        for column in range(columns.shape[1]):
            values = columns[replicate, column, :n]
            if not _conjugate_gradients(values, weights[replicate], own, space, change):
                converged[replicate] = False
    return converged


@helper_kernel
def _conjugate_gradients(
    values: Floats, weights: Floats, codes: Integers, space: Floats, change: Floats
) -> bool:
    """Least squares on the indicators. One effect takes one step, and a balanced panel two."""
    totals, sums, direction = space[0], space[1], space[2]
    # The effects absorb any constant, and a large one would cost digits.
    origin, floor, before = values[0] if len(values) else 0.0, 0.0, math.inf
    for row in range(len(values)):
        floor += weights[row] * (
            ROUNDING * values[row] ** 2 + COLLINEAR * (values[row] - origin) ** 2
        )
        values[row] -= origin
    for iteration in range(_MOST_ITERATIONS):
        squares = explained = curvature = 0.0
        for level in range(len(sums)):
            sums[level] = 0.0
        for row in range(len(values)):
            squares += weights[row] * values[row] ** 2
            for effect in range(len(codes)):
                sums[codes[effect, row]] += weights[row] * values[row]
        for level in range(len(sums)):
            explained += sums[level] ** 2 / totals[level]
        if squares <= floor < math.inf:
            for row in range(len(values)):
                values[row] = 0.0
            return True
        if not explained > _CONVERGED * squares:
            return True
        for level in range(len(sums)):
            kept = explained / before * direction[level] if iteration else 0.0
            direction[level] = sums[level] / totals[level] + kept
        for row in range(len(values)):
            change[row] = 0.0
            for effect in range(len(codes)):
                change[row] += direction[codes[effect, row]]
            curvature += weights[row] * change[row] ** 2
        for row in range(len(values)):
            values[row] -= explained / curvature * change[row]
        before = explained
    return False


@kernel
def _components(first: Integers, second: Integers, counts: Integers, sizes: Integers) -> Integers:
    """Into how many sets ``first``'s groups fall, if those that meet in ``second`` are joined."""
    parts = counts.copy()
    parent, partner = np.empty(first.shape[1], np.int64), np.empty(first.shape[1], np.int64)
    for replicate in range(len(first)):
        for group in range(sizes[replicate]):
            parent[group], partner[group] = group, -1
        for row in range(sizes[replicate]):
            own, met = first[replicate, row], partner[second[replicate, row]]
            partner[second[replicate, row]] = own
            a, b = _root(parent, own), _root(parent, own if met < 0 else met)
            if a != b:
                parent[max(a, b)] = min(a, b)
                parts[replicate] -= 1
    return parts


@helper_kernel
def _root(parent: Integers, group: int) -> int:
    while parent[group] != group:
        parent[group] = parent[parent[group]]
        group = parent[group]
    return group
