"""The page itself. Jinja escapes everything but the tables, whose writers escape their own."""

import jinja2
import xarray as xr
from markupsafe import Markup

from simstudy import __version__
from simstudy.present.report.design import Design
from simstudy.present.report.figures import MOST_TERMS, study_images
from simstudy.present.report.findings import Finding
from simstudy.present.tables.pivot import usual_measures
from simstudy.present.tables.table import render_cube
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import Grid
from simstudy.store.reader import Store

_MOST_ROWS = 1_500
_ROBUST = ("median_bias", "median_abs_error", "interdecile_range")
_INFERENCE = ("model_se", "se_relative_error", "median_ci_length", "rejection_rate")


def page(
    store: Store,
    summary: xr.Dataset,
    *,
    failures: Grid,
    expectations: Finding | None,
    comparison: Finding | None,
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["table"] = lambda grid: Markup(write(grid, "html"))
    groups = _measure_groups(summary)
    tables = {
        title: Markup(render_cube(summary, "html", measures=names, mcse=True, max_rows=_MOST_ROWS))
        for title, names in groups.items()
    }
    return environment.get_template("page.html").render(
        version=__version__,
        manifest=store.manifest,
        design=Design(store.manifest),
        is_partial=summary.attrs["status"] == "partial",
        measures=[name for names in groups.values() for name in names],
        tables=tables,
        images=list(study_images(store, summary)),
        most_terms=MOST_TERMS,
        failures=failures,
        expectations=expectations,
        comparison=comparison,
    )


def _measure_groups(summary: xr.Dataset) -> dict[str, list[str]]:
    """Each table's title and measures. The first is the one that `table` shows by default."""
    usual = usual_measures(summary)
    others = {
        "Measures that resist heavy tails": _ROBUST,
        "Standard errors, intervals and tests": _INFERENCE,
        "Diagnostics": [name for name in map(str, summary.data_vars) if name.endswith("_mean")],
    }
    groups = {
        title: [name for name in names if name not in usual and summary[name].notnull().any()]
        for title, names in others.items()
    }
    return {"Performance": usual, **{title: names for title, names in groups.items() if names}}
