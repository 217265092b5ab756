"""``simstudy export``."""

from typing import Annotated

import typer

from simstudy.cli.options import StoreArgument, Where


def command(
    store: StoreArgument,
    out: Annotated[
        str, typer.Option(metavar="FILE", help="A .csv, .csv.gz, .parquet or .dta (Stata) file.")
    ],
    where: Where = None,
    estimators: Annotated[
        list[str] | None,
        typer.Option(
            "--estimators", "--estimator", metavar="NAMES", help="Write only these estimators."
        ),
    ] = None,
    terms: Annotated[
        list[str] | None,
        typer.Option("--terms", "--term", metavar="NAMES", help="Write only these terms."),
    ] = None,
) -> None:
    """Write the replicates as one long table, for R's rsimsum, Stata's simsum or your own code."""
    from simstudy.api.stores.export import export

    export(store, out, where=where, estimators=estimators, terms=terms)
    typer.echo(f"Wrote {out}", err=True)
