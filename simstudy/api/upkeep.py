"""Looking after a store: `simstudy.status`, `simstudy.verify` and `simstudy.prune`."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from simstudy.api.results import Results, as_results
from simstudy.errors import StoreError
from simstudy.store import upkeep
from simstudy.store.checks import Damage, Inspection, look_over
from simstudy.store.location import Location, open_files
from simstudy.store.manifest import Manifest
from simstudy.store.reader import COUNTS, Store, Tally, tallies
from simstudy.store.upkeep import repair as mend
from simstudy.store.writer import StoreWriter

if TYPE_CHECKING:
    import pandas

    from simstudy.scenario.model import Scenario


def status(results: Results | Location, *, where: str | None = None) -> "pandas.DataFrame":
    """How far a run has got, and what has failed or warned.

    Returns
    -------
    DataFrame
        Indexed by the factors and the estimator. ``done`` counts every replicate that was run,
        ``failed`` and ``warned`` among them. ``messages`` holds a list of (kind, text, count,
        first replicate), the commonest first. If the store has rows that its latest scenario
        does not, the column ``not_in_scenario`` marks them.
    """
    import pandas

    store = as_results(results).store
    found = count(store, where)
    keys = [(*each.levels.values(), each.label) for each in found]
    index = pandas.MultiIndex.from_tuples(keys, names=[*store.manifest.factors, "estimator"])
    rows = [[*each.counts, [tuple(message) for message in each.messages]] for each in found]
    frame = pandas.DataFrame(rows, index=index, columns=[*COUNTS, "messages"])
    is_former = [not each.in_scenario for each in found]
    return frame.assign(not_in_scenario=is_former) if any(is_former) else frame


def count(store: Store, where: str | None) -> list[Tally]:
    look_over(store)
    if where is None:
        return list(tallies(store, range(len(store.manifest.cells))))
    from simstudy.api.selection import chosen_cells  # Only a condition needs the language.

    return list(tallies(store, chosen_cells(store.manifest, where)))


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


def prune(results: Results | Location) -> upkeep.Pruned:
    """Delete the cells, estimators and terms that a store's latest scenario no longer has.

    Returns
    -------
    Pruned
        The ``cells``, ``estimators`` and ``terms`` that were dropped, and the number of ``fits``.
    """
    with StoreWriter(location := as_results(results).location) as writer:
        store = Store(location)
        if store.manifest.format_version == 1 and (scenario := _sound_scenario(store)):
            upkeep.mark_in_format_1(store.manifest, scenario)
        if pruned := upkeep.prune(writer, store):
            _summarise(writer)
    return pruned


def _sound_scenario(store: Store) -> "Scenario | None":
    """The store's scenario if it can be read in full. No other may decide what is deleted."""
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
