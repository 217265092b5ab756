"""The report's HTML page. Jinja escapes everything but the tables, which are escaped already."""

import re

import jinja2
from markupsafe import Markup

from simstudy import __version__
from simstudy.present.display import Display
from simstudy.present.report.design import StudyDescription, rerun_commands, shortfalls
from simstudy.present.report.results import MOST_TERMS, Judgement, ReportScope, latest, study_images
from simstudy.present.table import render_cube
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import TextGrid

_MOST_ROWS = 1_500
_MOST_CHARACTERS = 120
"""The most characters in a row that fits the page, counting two between cells."""


def page(
    scope: ReportScope,
    *,
    failures: TextGrid,
    expectations: Judgement | None,
    comparison: Judgement | None,
) -> str:
    """The report as HTML."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["table"] = lambda grid: Markup(write(grid, "html"))
    manifest, groups = latest(scope.store.manifest), scope.tables()
    design, display = StudyDescription(manifest), Display.of(manifest)

    return environment.get_template("page.html").render(
        version=__version__,
        manifest=manifest,
        design=design,
        scope=scope,
        is_partial=scope.summary.attrs["status"] == "partial",
        measures=design.measures([name for _, names, _ in groups for name in names], display),
        tables=[
            (title, _tables(scope, names, display), is_open) for title, names, is_open in groups
        ],
        images=list(study_images(scope)),
        most_terms=MOST_TERMS,
        failures=failures,
        expectations=expectations,
        comparison=comparison,
        commands=rerun_commands(manifest, scope.filters),
        shortfalls=list(shortfalls(manifest, design.sections.get("estimators") or {})),
    )


def _tables(scope: ReportScope, names: list[str], display: Display) -> Markup:
    """One table of these measures, or several if it would be wider than the page."""
    table = render_cube(
        scope.shown, "html", measures=names, mcse=True, max_rows=_MOST_ROWS, display=display
    )
    rows = (line.replace("</td>", "  ") for line in table.splitlines() if "</td>" in line)
    widest = max(len(re.sub(r"<[^>]*>", "", row)) for row in rows)
    if widest <= _MOST_CHARACTERS or len(names) == 1:
        return Markup(table)
    half = (len(names) + 1) // 2
    return _tables(scope, names[:half], display) + _tables(scope, names[half:], display)
