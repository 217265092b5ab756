"""The page itself. Jinja escapes everything but the tables, whose writers escape their own."""

import jinja2
from markupsafe import Markup

from simstudy import __version__
from simstudy.present.display import Display
from simstudy.present.report.design import Design
from simstudy.present.report.figures import MOST_TERMS, study_images
from simstudy.present.report.findings import Finding
from simstudy.present.report.rerun import rerun_commands, shortfalls
from simstudy.present.report.scope import Scope, latest
from simstudy.present.tables.table import render_cube
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import Grid

_MOST_ROWS = 1_500


def page(
    scope: Scope, *, failures: Grid, expectations: Finding | None, comparison: Finding | None
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["table"] = lambda grid: Markup(write(grid, "html"))
    manifest, groups = latest(scope.store.manifest), scope.tables()
    design, display = Design(manifest), Display.of(manifest)

    def table(names: list[str]) -> Markup:
        options = {"measures": names, "mcse": True, "max_rows": _MOST_ROWS, "display": display}
        return Markup(render_cube(scope.shown, "html", **options))  # type: ignore[arg-type]

    return environment.get_template("page.html").render(
        version=__version__,
        manifest=manifest,
        design=design,
        scope=scope,
        is_partial=scope.summary.attrs["status"] == "partial",
        measures=design.measures([name for _, names, _ in groups for name in names], display),
        tables=[(title, table(names), is_open) for title, names, is_open in groups],
        images=list(study_images(scope)),
        most_terms=MOST_TERMS,
        failures=failures,
        expectations=expectations,
        comparison=comparison,
        commands=rerun_commands(manifest, scope.filters),
        shortfalls=list(shortfalls(manifest, design.sections.get("estimators") or {})),
    )
