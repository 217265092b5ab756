"""Array types and layouts, confidence sets as pairs of limits, and the reuse of arrays' memory."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Booleans = NDArray[np.bool_]
Words = NDArray[np.uint64]


def stacked(columns: tuple[Floats, ...], replicates: int) -> Floats:
    """A (replicate, column, row) array, from columns that are shared or differ by replicate."""
    out = np.empty((replicates, len(columns), columns[0].shape[-1]))
    for position, column in enumerate(columns):
        out[:, position] = column
    return out


def for_kernels(values: Floats) -> Floats:
    """The array contiguous and writable, as any other kind would recompile a kernel."""
    values = np.ascontiguousarray(values, dtype=float)
    return values if values.flags.writeable else values.copy()


def violations(relations: Floats, columns: Floats) -> Booleans:
    """A (replicate, row) mask of where a combination of the columns is not zero, bar rounding."""
    sizes = np.abs(relations) @ np.abs(columns)
    return np.asarray((np.abs(relations @ columns) > 1e-9 * sizes).any(axis=1))


# Confidence sets held as a pair of limits.
#
# lower <= upper           an interval; either end may be infinite
# lower > upper, finite    two rays: (-inf, upper] and [lower, inf)
# (inf, -inf)              the empty set
# NaN                      no set

EMPTY = (np.inf, -np.inf)


def covers(lower: Floats, upper: Floats, value: Floats | float) -> Booleans:
    """Whether each set holds ``value``."""
    above, below = value >= lower, value <= upper
    return (above & below) | ((lower > upper) & (above | below))


def length(lower: Floats, upper: Floats) -> Floats:
    """Each set's length: 0 if it is empty, inf if it is unbounded."""
    with np.errstate(invalid="ignore"):
        width = upper - lower
    if not (width < 0).any():
        return width
    return np.where(width == -np.inf, 0.0, np.where(width < 0, np.inf, width))


# Just under the 32 MiB up to which glibc adapts.
_LARGE_BLOCK = 31 * 2**20


def keep_freed_memory() -> None:
    """Stop the allocator from handing each tile's temporary arrays back to the system.

    Faulting those pages in again can cost as much as the arithmetic on them. Once a large block
    has been freed, glibc keeps up to twice its size for reuse. The block is never touched, so this
    takes microseconds, and does no harm with other allocators.
    """
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
