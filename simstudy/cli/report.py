"""``simstudy report``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.options import StoreArgument


def command(
    store: StoreArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="The page: a name ending in .html.")],
) -> None:
    """Write a study's design, tables and figures as one self-contained HTML page."""
    from simstudy.api.report import report

    report(store, out)
    typer.echo(f"Wrote {out}", err=True)
