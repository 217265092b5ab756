"""A store, opened."""

from functools import cached_property
from typing import TYPE_CHECKING

from simstudy.store.location import Location
from simstudy.store.reader import Store

if TYPE_CHECKING:
    import xarray


class Results:
    """A study's summary and replicates. Get one from `simstudy.run` or `simstudy.open`."""

    def __init__(self, location: Location, *, _summary: "xarray.Dataset | None" = None) -> None:
        if _summary is not None:
            self.summary = _summary
        self.store = Store(location)

    @property
    def location(self) -> str:
        return self.store.location

    @cached_property
    def summary(self) -> "xarray.Dataset":
        """Every measure with its MCSE, by factors, estimator and term.

        During a run, or after one was stopped, it covers the replicates done so far, and its
        attribute ``status`` is "partial".
        """
        from simstudy.analysis.summary.summary import summarise
        from simstudy.store.cube import read_cube

        stored = read_cube(self.store.files)
        return summarise(self.store) if stored is None else stored

    @cached_property
    def replicates(self) -> "xarray.Dataset":
        """Every fit, with a ``replicate`` dimension. Only what is selected is read."""
        from simstudy.store.lazy import lazy_replicates

        return lazy_replicates(self.store)

    def __repr__(self) -> str:
        manifest = self.store.manifest
        size = f"{len(manifest.cells):,} cells × {', '.join(manifest.labels)}"
        return f"<simstudy.Results of {manifest.name} at {self.location}: {size}>"


def open(location: Location) -> Results:
    """Open a store, from a path or an fsspec URL. It may still be being written."""
    return Results(location)


def as_results(results: Results | Location) -> Results:
    return results if isinstance(results, Results) else Results(results)
