"""A store as one self-contained HTML page."""

import os
from collections.abc import Callable
from pathlib import Path

from simstudy.analysis.comparison.result import Comparison
from simstudy.analysis.expectations.verdicts import judge
from simstudy.api.comparison import compare
from simstudy.api.results import Results, as_results
from simstudy.api.status import status
from simstudy.errors import InputError, SimstudyError
from simstudy.files.output import write_file
from simstudy.present.report.design import Design
from simstudy.present.report.findings import Finding, check_finding, comparison_finding, failures
from simstudy.present.report.page import page
from simstudy.store.location import Location


def report(
    results: Results | Location,
    out: str | os.PathLike[str],
    *,
    comparison: Comparison | None = None,
) -> Path:
    """Write a study's design, tables, figures and verdicts to ``out``, and return its path.

    Parameters
    ----------
    results
        A store, or the results of a run. Nothing more is run.
    comparison
        From `simstudy.reproduce`. By default all that the store holds is compared with its
        scenario's published tables, if it has any.
    """
    if Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{os.fspath(out)}: a report's name must end in .html")
    results = as_results(results)
    store = results.store
    sections = Design(store.manifest).sections

    def expectations() -> Finding | None:
        from simstudy.api.scenarios import stored_scenario

        scenario = stored_scenario(store)
        return None if scenario is None else check_finding(judge(store, scenario))

    def published() -> Finding | None:
        made = comparison or compare(results)
        return None if made is None else comparison_finding(made, store.manifest.labels)

    text = page(
        store,
        results.summary,
        failures=failures(status(results)),
        expectations=_attempt(expectations) if sections.get("expect") else None,
        comparison=_attempt(published) if comparison or sections.get("published") else None,
    )
    write_file(out, text)
    return Path(out)


def _attempt(find: Callable[[], Finding | None]) -> Finding:
    """A store may have left its scenario's files behind, and the rest of its report still holds."""
    try:
        return find() or Finding("The stored cells hold nothing to judge.")
    except SimstudyError as error:
        return Finding(f"This could not be judged: {error}")
