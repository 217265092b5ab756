"""A store against the tables that its scenario's paper printed."""

from simstudy.analysis.comparison.compare import compare_with_paper, read_paper
from simstudy.analysis.comparison.verdicts import Comparison
from simstudy.analysis.summary.summary import stored_measures
from simstudy.api.results import Results, as_results
from simstudy.api.scenarios import stored_scenario
from simstudy.store.location import Location


def compare(results: Results | Location) -> Comparison | None:
    """All that a store holds, compared with its scenario's printed tables; None without any."""
    store = as_results(results).store
    study = stored_scenario(store)
    if study is None or study.spec.published is None:
        return None
    return compare_with_paper(store, read_paper(study), known=stored_measures(store))
