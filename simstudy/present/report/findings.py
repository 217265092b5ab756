"""What went wrong in a study, and how its results were judged."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from simstudy.analysis.comparison.result import Comparison
from simstudy.analysis.expectations.verdicts import CheckResult
from simstudy.analysis.summary.frames import counted
from simstudy.errors import SimstudyError
from simstudy.language.conditions import describe
from simstudy.present.display import Display
from simstudy.present.findings.comparison import comparison_report
from simstudy.present.findings.verdicts import verdict_grid
from simstudy.present.plots.kinds.published import published
from simstudy.present.report.figures import Image
from simstudy.present.report.scope import Scope
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import Grid
from simstudy.store.manifest import Manifest, cell_key

_MOST_MESSAGES = 50


@dataclass(frozen=True)
class Finding:
    """The outcome of a judgement; ``passed`` is None if it is open or could not be made."""

    headline: str
    passed: bool | None = None
    details: str = ""
    """As HTML."""
    image: Image | None = None


def attempt(find: Callable[[], Finding | None]) -> Finding:
    """A store may have left its scenario's files behind, and the rest of its report still holds."""
    try:
        return find() or Finding("The stored cells hold nothing to judge.")
    except SimstudyError as error:
        return Finding(f"This could not be judged: {error}")


def comparison_finding(comparison: Comparison, manifest: Manifest) -> Finding:
    image = None
    if comparison.figures["ours"].notna().any():
        figure = published(comparison.figures, manifest.labels, Display.of(manifest), caption=False)
        image = Image.of(figure, "Printed against reproduced")
    details = comparison_report(comparison, "html")
    return Finding(comparison.headline, comparison.passed, details, image)


def check_finding(result: CheckResult) -> Finding:
    counts = Counter(outcome.verdict for outcome in result.outcomes)
    tally = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common())
    passed = None if result.verdict == "inconclusive" else result.passed
    return Finding(f"Expectations: {tally}.", passed, write(verdict_grid(result), "html"))


def failures(status: pd.DataFrame | None, scope: Scope) -> Grid:
    """Each estimator's messages, the commonest first, from the table of `simstudy.status`."""
    manifest = scope.store.manifest
    positions = manifest.positions()
    rows = () if status is None else zip(status.index, status["messages"], strict=True)
    found: dict[tuple[str, str, str], list[tuple[int, str]]] = {}
    for (*levels, label), messages in rows:
        named = dict(zip(manifest.factors, levels, strict=True))
        if label not in scope.estimators or not manifest.in_scenario(
            positions[cell_key(named)], label
        ):
            continue
        cell = describe(named)
        for kind, text, count, first in messages:
            example = "; ".join(filter(None, [cell, f"replicate {first}"]))
            found.setdefault((label, kind, text), []).append((count, example))
    totals = Counter({key: sum(count for count, _ in cells) for key, cells in found.items()})
    body = [
        [*key, f"{total:,}", f"{len(found[key]):,}", max(found[key])[1]]
        for key, total in totals.most_common(_MOST_MESSAGES)
    ]
    notes = ["Failed fits are left out of the measures; those that gave a warning are kept."]
    if len(totals) > len(body):
        notes.append(f"simstudy status lists {counted(len(totals) - len(body), 'rarer message')}.")
    return Grid([["Estimator", "Fit", "Message", "Fits", "Cells", "For example"]], body, 3, notes)
