"""A store as one self-contained HTML page."""

import os
from pathlib import Path

from simstudy.analysis.choices import Names
from simstudy.analysis.comparison.compare import compare_with_paper, read_paper
from simstudy.analysis.comparison.verdicts import Comparison
from simstudy.analysis.expectations import judge
from simstudy.analysis.summary.cube import Lookup
from simstudy.api.results import Results, as_results
from simstudy.api.scenarios import stored_scenario
from simstudy.api.upkeep import status
from simstudy.errors import InputError
from simstudy.files.text import write_file
from simstudy.present.report.design import StudyDescription
from simstudy.present.report.page import page
from simstudy.present.report.results import (
    Judgement,
    ReportScope,
    attempt,
    check_finding,
    comparison_finding,
    failures,
)
from simstudy.store.location import Location
from simstudy.store.manifest import cell_key


def report(
    results: Results | Location,
    out: str | os.PathLike[str],
    *,
    where: str | None = None,
    estimators: Names = None,
    terms: Names = None,
    measures: Names = None,
    comparison: Comparison | None = None,
) -> Path:
    """Write a study's design, tables, figures and verdicts to ``out``, and return its path.

    Parameters
    ----------
    results
        A store, or the results of a run. Nothing more is run.
    where
        A condition that chooses cells, for the tables, the figures and the verdicts.
    estimators, terms, measures
        Show only these in the tables and figures.
    comparison
        From `simstudy.reproduce`. By default all that the store holds is compared with its
        scenario's published tables, if it has any.
    """
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{os.fspath(out)}: a report's name must end in .html")
    results = as_results(results)
    store, summary = results.store, results.summary
    scope = ReportScope.of(
        store, summary, where=where, estimators=estimators, terms=terms, measures=measures
    )
    sections, known = StudyDescription(store.manifest).sections, Lookup(summary, store.manifest)

    def expectations() -> Judgement | None:
        if (scenario := stored_scenario(store)) is None:
            return None
        return check_finding(judge(store, scenario, cells=scope.cells, known=known))

    def published() -> Judgement | None:
        made, keys = comparison, {cell_key(store.manifest.cells[at].levels) for at in scope.cells}
        if made is None and (scenario := stored_scenario(store)):
            paper = read_paper(scenario)
            made = compare_with_paper(
                store, paper, chosen=lambda c: cell_key(c) in keys, known=known
            )
        return None if made is None else comparison_finding(made, store.manifest)

    is_troubled = bool((summary["n_failed"] + summary["n_warned"]).sum())
    text = page(
        scope,
        failures=failures(status(results, where=where) if is_troubled else None, scope),
        expectations=attempt(expectations) if sections.get("expect") else None,
        comparison=attempt(published) if comparison or sections.get("published") else None,
    )
    write_file(out, text)
    return Path(out)
