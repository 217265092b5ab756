"""Array types, and the layout in which estimators take their columns."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Words = NDArray[np.uint64]


def stacked(columns: tuple[Floats, ...], replicates: int) -> Floats:
    """(replicate, column, subject), from columns that each have one row or one a replicate."""
    out = np.empty((replicates, len(columns), columns[0].shape[-1]))
    for position, column in enumerate(columns):
        out[:, position] = column
    return out


def for_kernels(values: Floats) -> Floats:
    """Contiguous and writable, as Numba would compile a kernel anew for any other kind of array."""
    values = np.ascontiguousarray(values, dtype=float)
    return values if values.flags.writeable else values.copy()


def violations(relations: Floats, columns: Floats) -> Booleans:
    """(replicate, subject): where a combination of the columns is not zero, but for rounding."""
    sizes = np.abs(relations) @ np.abs(columns)
    return np.asarray((np.abs(relations @ columns) > 1e-9 * sizes).any(axis=1))
