"""The summary as a labelled cube: factors × estimator × term."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.analysis.summary.cell_summary import Entry
from simstudy.errors import InputError
from simstudy.scenario.measure_names import COUNT_NAMES, FLAG_NAMES, MEASURE_NAMES
from simstudy.store.manifest import Level, Manifest

MOST_ENTRIES = 2_000_000
_WITHOUT_MCSE = ("truth", *COUNT_NAMES, *FLAG_NAMES)


def build_cube(
    manifest: Manifest,
    cells: Sequence[int] | None,
    diagnostics: Iterable[str],
    entries: Iterable[Entry],
) -> xr.Dataset:
    """Lay ``entries`` out over the levels of ``cells``, or over every level if that is None."""
    axes = _axes(manifest, cells)
    measured = [*MEASURE_NAMES, *(f"{d}_{part}" for d in diagnostics for part in ("mean", "sd"))]
    names = [*(name + suffix for name in measured for suffix in ("", "_mcse")), *_WITHOUT_MCSE]
    shape = tuple(map(len, axes.values()))
    _check_layout(list(manifest.factors), names, shape)

    positions = [{level: i for i, level in enumerate(levels)} for levels in axes.values()]
    values = np.full((len(names), *shape), np.nan)
    by_entry = np.moveaxis(values, 0, -1)
    for cell, label, term, measures in entries:
        levels = manifest.cells[cell].levels
        key = (*(levels[factor] for factor in manifest.factors), label, term)
        index = tuple(position[level] for position, level in zip(positions, key, strict=True))
        by_entry[index] = [measures.get(name, math.nan) for name in names]

    variables = {
        name: (tuple(axes), array == 1 if name in FLAG_NAMES else array, _attributes(name))
        for name, array in zip(names, values, strict=True)
    }
    return xr.Dataset(variables, {name: _coordinate(levels) for name, levels in axes.items()})


def is_unstable(cube: xr.Dataset, measure: str) -> xr.DataArray:
    """Where a few replicates dominate ``measure``."""
    unstable = xr.zeros_like(cube["unstable"], dtype=bool)
    for flag in describe_measure(measure).flags:
        unstable = unstable | cube[flag]
    reference = cube.attrs.get("reference")
    if measure == "relative_precision" and reference in cube.indexes.get("estimator", ()):
        either = unstable | cube["unstable"].sel(estimator=reference, drop=True)
        unstable = either & (cube["estimator"] != reference)
    return unstable & cube[measure].notnull()


def _axes(manifest: Manifest, cells: Sequence[int] | None) -> dict[str, Sequence[Level]]:
    factors = dict(manifest.factors)
    if cells is not None:
        for name, levels in factors.items():
            used = {manifest.cells[cell].levels[name] for cell in cells}
            factors[name] = [level for level in levels if level in used]
    return {**factors, "estimator": manifest.labels, "term": manifest.terms}


def _check_layout(factors: Sequence[str], names: Sequence[str], shape: Sequence[int]) -> None:
    for factor in factors:
        if factor in (*names, "estimator", "term"):
            raise InputError(f"the factor '{factor}' has the name of a part of the summary")
    if math.prod(shape) > MOST_ENTRIES:
        raise InputError(
            f"crossing every level, estimator and term gives {math.prod(shape):,} entries, and a "
            f"summary holds at most {MOST_ENTRIES:,}; split the study, or use fewer factors"
        )


def _coordinate(levels: Sequence[Level]) -> Any:
    """Labels are objects, since Zarr has no portable fixed-width string."""
    return np.array(levels, dtype=object if any(isinstance(x, str) for x in levels) else None)


def _attributes(name: str) -> dict[str, str]:
    if name in FLAG_NAMES:
        subject = "estimates" if name == "unstable" else "standard errors"
        return {"long_name": f"A few {subject} dominate the moments"}
    if name.endswith("_mcse"):
        return {"long_name": f"{describe_measure(name.removesuffix('_mcse')).title}: MCSE"}
    measure = describe_measure(name)
    return {"long_name": measure.title, "description": measure.meaning}
