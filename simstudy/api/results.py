"""`Results` and `simstudy.open`: a store's summary and replicates."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

from simstudy.store.checks import look_over, missing_parts, state_of
from simstudy.store.cube import read_cube
from simstudy.store.location import Location
from simstudy.store.reader import Store

if TYPE_CHECKING:
    import xarray


class Results:
    """A study's summary and replicates. Get one from `simstudy.run` or `simstudy.open`.

    It always shows the store as it is now, whichever run last wrote to it.
    """

    def __init__(self, location: Location, *, _summary: "xarray.Dataset | None" = None) -> None:
        self._store = Store(location)
        self._held: dict[str, tuple[Hashable, xarray.Dataset]] = {}
        if _summary is not None:
            self._held["summary"] = state_of(self._store), _summary

    @property
    def store(self) -> Store:
        self._store.refresh()
        return self._store

    @property
    def location(self) -> str:
        return self._store.location

    @property
    def summary(self) -> "xarray.Dataset":
        """Every measure with its MCSE, by factors, estimator and term.

        During a run, or after one was stopped, it covers the replicates done so far, and its
        attribute ``status`` is "partial".
        """
        return self._latest("summary", _summary_of)

    @property
    def replicates(self) -> "xarray.Dataset":
        """Every fit, with a ``replicate`` dimension. Only what is selected is read."""
        from simstudy.store.lazy import lazy_replicates

        return self._latest("replicates", lazy_replicates)

    @property
    def missing_parts(self) -> list[int]:
        """After a merge, the indices of the parts that are still to come."""
        return missing_parts(self.store)

    def _latest(self, name: str, make: Callable[[Store], "xarray.Dataset"]) -> "xarray.Dataset":
        state = state_of(store := self.store)
        if name not in self._held or self._held[name][0] != state:
            self._held[name] = state, make(store)
        return self._held[name][1]

    def __repr__(self) -> str:
        manifest = self.store.manifest
        size = f"{len(manifest.cells):,} cells × {', '.join(manifest.labels)}"
        return f"<simstudy.Results of {manifest.name} at {self.location}: {size}>"


def open(location: Location) -> Results:
    """Open a store, from a path or an fsspec URL. It may still be being written."""
    return Results(location)


def as_results(results: Results | Location) -> Results:
    return results if isinstance(results, Results) else Results(results)


def _summary_of(store: Store) -> "xarray.Dataset":
    stored = read_cube(store.files)
    if stored is not None and look_over(store):
        return stored
    from simstudy.analysis.summary.summary import summarise

    return summarise(store)
