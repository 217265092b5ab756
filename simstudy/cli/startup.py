"""Ways to start a command sooner: rarer garbage collection, and xarray without Dask's arrays."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_USUAL = gc.get_threshold()


def collect_rarely() -> None:
    """Make garbage collection rare: a short command mostly imports, which leaves no garbage."""
    gc.set_threshold(100_000)


@contextmanager
def importing() -> Iterator[None]:
    """Pause garbage collection during imports, and exempt what they make from it afterwards."""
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
    """Restore the usual garbage collection, as users' code may hold large arrays in cycles."""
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
