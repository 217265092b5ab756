"""`simstudy.verify` and `simstudy.prune`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.api.results import Results, as_results
from simstudy.errors import StoreError
from simstudy.store.location import Location, open_files
from simstudy.store.manifest import Manifest
from simstudy.store.reader import Store
from simstudy.store.upkeep import pruning
from simstudy.store.upkeep.damage import Damage, Inspection
from simstudy.store.upkeep.repair import repair as mend
from simstudy.store.writer import StoreWriter

if TYPE_CHECKING:
    from simstudy.scenario.model import Scenario


@dataclass(frozen=True)
class Verification:
    """What `simstudy.verify` found.

    Attributes
    ----------
    damage
        For each damaged file: its path as ``file``, its ``fault``, and any ``replicates`` of an
        ``estimator`` that are lost with it.
    repaired
        Whether it has been mended or set aside.
    """

    location: str
    damage: list[Damage]
    repaired: bool
    _manifest: Manifest | None

    @property
    def ok(self) -> bool:
        """Whether no damage was found."""
        return not self.damage

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        from simstudy.present.status import verification_text

        return verification_text(self.location, self.damage, self._manifest, self.repaired)


def verify(results: Results | Location, *, repair: bool = False) -> Verification:
    """Read every file of a store, and list all that are damaged. Damage raises no error.

    Parameters
    ----------
    repair
        Make again whatever can be, and set aside damaged replicates. The next run of the study
        then computes just those, and gives the very same numbers.
    """
    files = open_files(results.location if isinstance(results, Results) else results)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".* is damaged ")
        found = Inspection(files)
        if is_repaired := bool(repair and found.damage and found.manifest):
            with StoreWriter(files.location, repair=True) as writer:
                mend(writer, found := Inspection(files))  # Now that no run can change it.
                _summarise(writer)
    return Verification(files.location, found.damage, is_repaired, found.manifest)


def prune(results: Results | Location) -> pruning.Pruned:
    """Delete the cells, estimators and terms that a store's latest scenario no longer has.

    Returns
    -------
    Pruned
        The ``cells``, ``estimators`` and ``terms`` that were dropped, and the number of ``fits``.
    """
    with StoreWriter(location := as_results(results).location) as writer:
        store = Store(location)
        if store.manifest.format_version == 1 and (scenario := _sound_scenario(store)):
            pruning.mark_in_format_1(store.manifest, scenario)
        if pruned := pruning.prune(writer, store):
            _summarise(writer)
    return pruned


def _sound_scenario(store: Store) -> "Scenario | None":
    """A scenario that cannot be read in full must not decide what is deleted."""
    from simstudy.scenario.sources import from_text

    manifest = store.manifest
    if manifest.scenario is None:
        return None
    folder = Path(manifest.folder or ".")
    scenario, problems = from_text(
        manifest.scenario, "scenario", name="", origin=None, folder=folder
    )
    if problems.affect("grid", "exclude", "estimators", "estimands"):
        raise StoreError(f"run the study once, so that {store.location} knows its latest scenario")
    return scenario


def _summarise(writer: StoreWriter) -> None:
    if not writer.manifest.part:
        writer.write_summary(Results(writer.files.location).summary)
