"""The data that a function is given: a sample's rows, with its steps as further columns."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simstudy.estimators.complete_cases import packed
from simstudy.fitting.sample import PARENT, ROW, Sample
from simstudy.fitting.scope import Scope
from simstudy.generation.batch import Batch
from simstudy.generation.own_batches import AlteredOriginals
from simstudy.language.syntax import Name
from simstudy.numerics.arrays import Booleans, Floats


def replicate_numbers(sample: Sample) -> list[int]:
    """Of the replicates from which its data sets come."""
    assert sample.batch is not None
    return (sample.batch.first + sample.origins()[PARENT][:, 0].astype(int)).tolist()


@np.errstate(all="ignore")
def data_sets(
    sample: Sample,
    scope: Scope,
    names: Collection[str],
    groupings: Collection[str] = (),
    rows: Booleans | None = None,
) -> Batch:
    """Every variable of the sample's batch, whether or not the sample holds it.

    Parameters
    ----------
    names
        The steps that become columns, and the variables to which ``scope`` gives other values.
    groupings
        The variables that are labelled anew where a resample has a cluster more than once.
    rows
        Those to keep.
    """
    source = sample.batch
    assert source is not None
    columns, categories = {}, dict(source.categories)
    for name in dict.fromkeys([*sorted(sample.altered), *names]):
        value = scope.look_up(name)
        columns[name] = sample.whole(value.compute(sample))
        if labels := scope.original.look_up(name).labels:
            behind = scope.variable_behind(name)
            categories[name] = tuple(scope.variables.categories.get(behind, labels))
    for name in groupings:
        if (key := scope.tracer.carried_key("groups", Name(name))) in sample.variables:
            known = scope.variables.categories.get(name)
            columns[name] = _renumbered(sample[key], sample[name], sample.rows, bool(known))
            if known:
                categories[name] = _with_room(known, int(np.nanmax(columns[name])) + 1)
    if not columns and rows is None and ROW not in sample.variables:
        return source
    picked, sizes = columns | sample.origins(), sample.sizes
    if rows is not None:
        picked, sizes = {name: packed(x, rows) for name, x in picked.items()}, rows.sum(axis=1)
    parents, positions = picked.pop(PARENT)[:, 0].astype(int), picked.pop(ROW).astype(int)
    own = Batch(0, sample.count, picked, _of(categories, picked), sample.incomplete, sizes=sizes)

    def is_held(name: str) -> bool:
        return rows is None and name in sample.variables and not source.originals

    unchanged = {
        name: sample[name] if is_held(name) else values[..., parents[:, None], positions]
        for name, values in source.variables.items()
        if name not in picked
    }
    variables = {**source.variables, **unchanged, **picked}
    whole = replace(own, variables=variables, categories=_of(categories, variables))
    if not source.originals:
        return whole
    lengths = [None] * sample.count if sizes is None else sizes.tolist()
    kept = [each[:length] for each, length in zip(positions, lengths, strict=True)]
    return replace(whole, originals=AlteredOriginals(source, parents, kept, own))


def _of(categories: Mapping[str, Any], names: Collection[str]) -> dict[str, Any]:
    return {name: labels for name, labels in categories.items() if name in names}


def _renumbered(labels: Floats, original: Floats, present: Booleans, from_zero: bool) -> Floats:
    """Consecutive numbers in the data sets whose labels were changed, as code may expect them."""
    values = np.array(original)
    for at in np.flatnonzero((present & (np.abs(labels - original) > 0)).any(axis=1)):
        rows = present[at] & ~np.isnan(labels[at])
        values[at, rows] = np.unique(labels[at, rows], return_inverse=True)[1] + (not from_zero)
    return values


def _with_room(labels: Sequence[Any], count: int) -> tuple[Any, ...]:
    return (*labels, *(f"copy {at + 1}" for at in range(count - len(labels))))
