"""The summary as a labelled cube: factors × estimator × term."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from simstudy.analysis.summary.catalogue import describe_measure
from simstudy.errors import InputError
from simstudy.scenario.measure_names import (
    COUNT_NAMES,
    FLAG_NAMES,
    FORMER,
    MCSE,
    MEASURE_NAMES,
    NO_VARIANCE,
    OCCASIONAL_FLAGS,
    UNPAIRED,
    USED,
    Measure,
)
from simstudy.scenario.measures import Definitions
from simstudy.store.manifest import Level, Manifest

if TYPE_CHECKING:
    from simstudy.analysis.summary.reading import Entry

MOST_ENTRIES = 2_000_000
_WITHOUT_MCSE = ("truth", *COUNT_NAMES, *FLAG_NAMES)
_FLAGS = {
    "unstable": "A few estimates dominate the moments",
    "unstable_se": "A few standard errors dominate the moments",
    NO_VARIANCE: "Theory says that the estimate has no finite variance",
    FORMER: "The latest scenario no longer has this",
}


def build_cube(
    manifest: Manifest,
    cells: Sequence[int] | None,
    diagnostics: Iterable[str],
    own: Definitions,
    entries: Iterable["Entry"],
) -> xr.Dataset:
    """Lay ``entries`` out over the levels of ``cells``, or over every level if that is None.

    A measure's counts, and each of `OCCASIONAL_FLAGS`, is a variable only if some entry needs it.
    """
    axes = _axes(manifest, cells)
    of_diagnostics = (f"{name}_{part}" for name in diagnostics for part in ("mean", "sd"))
    measured = dict.fromkeys([*MEASURE_NAMES, *own, *of_diagnostics])
    names = [*(name + suffix for name in measured for suffix in ("", MCSE)), *_WITHOUT_MCSE]
    shape = tuple(map(len, axes.values()))
    _check_layout(list(manifest.factors), names, shape)

    positions = [{level: i for i, level in enumerate(levels)} for levels in axes.values()]
    values = np.full((len(names), *shape), np.nan)
    by_entry, arrays = np.moveaxis(values, 0, -1), dict(zip(names, values, strict=True))
    usual = frozenset(names)
    for cell, label, term, measures in entries:
        levels = manifest.cells[cell].levels
        key = (*(levels[factor] for factor in manifest.factors), label, term)
        index = tuple(position[level] for position, level in zip(positions, key, strict=True))
        by_entry[index] = [measures.get(name, math.nan) for name in names]
        for name in measures.keys() - usual:
            is_count = name.removesuffix(USED) in measured or name.endswith(UNPAIRED)
            if measures[name] and (is_count or name in OCCASIONAL_FLAGS):
                if name not in arrays:
                    _check_layout(list(manifest.factors), [name], shape)
                    arrays[name] = np.full(shape, np.nan)
                arrays[name][index] = measures[name]
    for name in measured:
        if (used := arrays.get(name + USED)) is not None:
            np.copyto(used, arrays["n_ok"], where=np.isnan(used) & ~np.isnan(arrays[name]))

    variables = {
        name: (
            tuple(axes),
            arrays[name] == 1 if name in _FLAGS else arrays[name],
            _attributes(name, own),
        )
        for name in [*names, *sorted(arrays.keys() - usual)]
    }
    return xr.Dataset(variables, {name: _coordinate(levels) for name, levels in axes.items()})


def own_measures(cube: xr.Dataset) -> dict[str, str]:
    """The expression of each of the study's own measures."""
    return {
        name: cube.variables[name].attrs["expression"] for name in cube.attrs.get("measures", ())
    }


def measure_of(cube: xr.Dataset, name: str) -> Measure:
    return describe_measure(name, own_measures(cube))


def is_unstable(cube: xr.Dataset, name: str) -> xr.DataArray:
    """Where a few replicates dominate a measure."""
    return _flagged(cube, name, measure_of(cube, name).flags)


def lacks_variance(cube: xr.Dataset, name: str) -> xr.DataArray:
    """Where a measure is a moment of estimates that have no finite variance."""
    applies = NO_VARIANCE in cube and "unstable" in measure_of(cube, name).flags
    return _flagged(cube, name, [NO_VARIANCE] * applies)


def _flagged(cube: xr.Dataset, name: str, flags: Sequence[str]) -> xr.DataArray:
    flagged = np.zeros(cube["n_ok"].shape, dtype=bool)
    for flag in flags:
        flagged = flagged | cube[flag].values
    labels, reference = list(cube.indexes.get("estimator", ())), cube.attrs.get("reference")
    if flags and measure_of(cube, name).uses_reference and reference in labels:
        at = labels.index(reference)
        flagged = flagged | flagged[..., [at], :]
        flagged[..., at, :] &= cube[name + MCSE].values[..., at, :] != 0  # Itself over itself.
    return cube["n_ok"].copy(data=flagged & ~np.isnan(cube[name].values))


class Lookup:
    """A summary's measures by cell, estimator and term, as `ReadOptions` takes them."""

    def __init__(self, cube: xr.Dataset, manifest: Manifest) -> None:
        self._manifest, self._dimensions = manifest, list(map(str, cube["n_ok"].dims))
        self._positions = [
            {level: i for i, level in enumerate(cube[name].values.tolist())}
            for name in self._dimensions
        ]
        self._names = list(map(str, cube.data_vars))
        self._values = np.stack([cube.variables[name].values for name in self._names], axis=-1)

    def __call__(self, cell: int, label: str, term: str) -> Mapping[str, float] | None:
        levels = {**self._manifest.cells[cell].levels, "estimator": label, "term": term}
        pairs = zip(self._positions, self._dimensions, strict=True)
        index = tuple(position.get(levels[name]) for position, name in pairs)
        if None in index:
            return None
        values = zip(self._names, self._values[index].tolist(), strict=True)
        found = {name: value for name, value in values if value == value}
        return found if "n_ok" in found else None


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
    """Levels as an array. Labels are objects, as Zarr has no portable fixed-width string."""
    return np.array(levels, dtype=object if any(isinstance(x, str) for x in levels) else None)


def _attributes(name: str, own: Definitions) -> dict[str, str]:
    if name in _FLAGS:
        return {"long_name": _FLAGS[name]}
    endings = {MCSE: "MCSE", USED: "replicates used", UNPAIRED: "data sets used on one side only"}
    for suffix, words in endings.items():
        if name.endswith(suffix):
            return {
                "long_name": f"{describe_measure(name.removesuffix(suffix), own).title}: {words}"
            }
    measure = describe_measure(name, own)
    return {
        "long_name": measure.title,
        "expression" if name in own else "description": measure.meaning,
    }
