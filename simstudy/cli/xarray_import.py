"""Importing xarray in a process that will give it no Dask array."""

import sys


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
