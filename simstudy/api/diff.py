"""Say what changed between two stores, beyond Monte Carlo error."""

from collections.abc import Sequence

from simstudy.analysis.changes.result import Changes
from simstudy.analysis.changes.stores import compare_stores
from simstudy.api.results import Results, as_results
from simstudy.errors import InputError
from simstudy.scenario.conditions import Condition
from simstudy.store.location import Location


def diff(
    old: Results | Location,
    new: Results | Location,
    *,
    measures: str | Sequence[str] = (),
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
        By default the usual ones of location, spread, intervals, failures and diagnostics.
    where
        A condition on the factors, which chooses cells.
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
    chosen = Condition(where or "true", after.manifest.factors).holds
    if not any(chosen(cell.levels) for cell in after.manifest.cells):
        raise InputError(f"no cell meets the condition '{where}'")
    texts = [measures] if isinstance(measures, str) else measures
    names = dict.fromkeys(name.strip() for text in texts for name in text.split(","))
    return compare_stores(
        before, after, measures=list(names), chosen=chosen, false_alarm_rate=false_alarm_rate
    )
