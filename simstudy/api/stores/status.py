"""`simstudy.status`."""

from typing import TYPE_CHECKING

from simstudy.api.results import Results, as_results
from simstudy.store.location import Location
from simstudy.store.reader import Store
from simstudy.store.tally import COUNTS, Tally, tallies
from simstudy.store.upkeep.glance import look_over

if TYPE_CHECKING:
    import pandas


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
