"""Say what changed between two stores, beyond Monte Carlo error."""

from simstudy.analysis.changes import Changes, compare_stores
from simstudy.analysis.choices import Names, split_names
from simstudy.analysis.summary.summary import stored_measures
from simstudy.api.results import Results, as_results
from simstudy.api.selection import chosen_cells
from simstudy.errors import InputError
from simstudy.store.location import Location


def diff(
    old: Results | Location,
    new: Results | Location,
    *,
    measures: Names = None,
    where: str | None = None,
    false_alarm_rate: float = 0.01,
) -> Changes:
    """Compare each cell, estimator, term and measure that two stores share.

    Where both saw the same data sets the comparison is paired, and a small change shows with few
    replicates.

    Parameters
    ----------
    old, new
        Stores, or the results of `simstudy.run` or `simstudy.summarize`.
    measures
        By default the usual ones of location, spread, intervals, failures and diagnostics, and
        the new store's own.
    where
        A condition on factors and parameters, which chooses cells.
    false_alarm_rate
        The chance that anything is said to have changed when nothing has.

    Returns
    -------
    Changes
        Its ``table`` has a verdict for each comparison: identical, within error, or changed.
    """
    if not 0 < false_alarm_rate < 1:
        raise InputError(f"the false-alarm rate must lie between 0 and 1, not {false_alarm_rate:g}")
    before, after = as_results(old).store, as_results(new).store
    return compare_stores(
        before,
        after,
        measures=split_names(measures),
        chosen=set(chosen_cells(after.manifest, where)),
        false_alarm_rate=false_alarm_rate,
        known=(stored_measures(before), stored_measures(after)),
    )
