"""``simstudy report``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.options import StoreArgument, Where
from simstudy.cli.showing.style_options import Estimators, Measures, Terms


def command(
    store: StoreArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="The page: a name ending in .html.")],
    where: Where = None,
    estimators: Estimators = None,
    terms: Terms = None,
    measures: Measures = None,
) -> None:
    """Write a study's design, tables and figures as one self-contained HTML page."""
    from simstudy.api.showing.report import report

    report(store, out, where=where, estimators=estimators, terms=terms, measures=measures)
    typer.echo(f"Wrote {out}", err=True)
