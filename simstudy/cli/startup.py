"""What shortens a command's start: rarer garbage collection, and xarray without Dask's arrays."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_USUAL = gc.get_threshold()


def collect_rarely() -> None:
    """Most of a short command is importing, during which the collector finds nothing to free."""
    gc.set_threshold(100_000)


@contextmanager
def importing() -> Iterator[None]:
    """What is made inside lasts until the command ends, so the collector need never look at it."""
    if gc.get_threshold() == _USUAL:  # The command was called from another program.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def collect_as_usual() -> None:
    """For users' code, whose reference cycles may hold large arrays."""
    gc.set_threshold(*_USUAL)


def import_xarray_alone() -> None:
    """Save the fifth of a second that xarray takes to import Dask's arrays, and with them SciPy.

    It does so on its first use, to recognise them, and does not ask again if they are absent.
    """
    if "xarray" in sys.modules or "dask.array" in sys.modules:
        return
    import numpy
    import xarray

    sys.modules["dask.array"] = None  # type: ignore[assignment]
    try:
        xarray.Variable("probe", numpy.zeros(1))
    finally:
        del sys.modules["dask.array"]
