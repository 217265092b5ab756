"""``simstudy summarize``."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.cli.findings import text_width
from simstudy.cli.showing.style_options import Define


def _column(help: str) -> Any:
    return typer.Option(metavar="COLUMN", help=help)


def command(
    file: Annotated[
        Path, typer.Argument(help="A table of replicates: CSV, xlsx, Stata or Parquet.")
    ],
    estimate: Annotated[
        list[str] | None,
        _column("The estimates. For a wide file, repeat this and the next six for each estimator."),
    ] = None,
    truth: Annotated[
        list[str] | None,
        typer.Option(
            metavar="VALUE_OR_COLUMN",
            help="The true value. For each term its own: slope=0.5,variance=2.",
        ),
    ] = None,
    se: Annotated[list[str] | None, _column("The standard errors; - if there are none.")] = None,
    df: Annotated[
        list[str] | None,
        typer.Option(metavar="VALUE_OR_COLUMN", help="Degrees of freedom, for t intervals."),
    ] = None,
    lower: Annotated[list[str] | None, _column("The intervals' lower limits.")] = None,
    upper: Annotated[list[str] | None, _column("The intervals' upper limits.")] = None,
    p_value: Annotated[list[str] | None, _column("The p-values.")] = None,
    label: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="What to call each column's estimator.")
    ] = None,
    estimator: Annotated[str | None, _column("The name of each row's method.")] = None,
    by: Annotated[list[str] | None, _column("A factor of the design; repeat for each.")] = None,
    replicate: Annotated[
        str | None, _column("The data set's id, which pairs the estimators.")
    ] = None,
    term: Annotated[str | None, _column("Each row's estimand, if there are several.")] = None,
    estimand: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="The one estimand's name, or each column's."),
    ] = None,
    level: Annotated[float, typer.Option(help="The level of the intervals.")] = 0.95,
    reference: Annotated[
        str | None, typer.Option(help="The estimator that precision is measured against.")
    ] = None,
    define: Define = None,
    out: Annotated[
        str | None,
        typer.Option("--out", "-o", metavar="STORE", help="Without it, only the table is printed."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the store if it exists.")
    ] = False,
) -> None:
    """Bring in replicates made by R, Stata or other software, and print their table."""
    from simstudy.api.showing.table import render
    from simstudy.api.stores.summarize import summarize
    from simstudy.files.spelling import NUMBER

    results = summarize(
        file,
        estimate=estimate,
        truth=truth,
        se=se,
        df=df,
        lower=lower,
        upper=upper,
        p_value=p_value,
        estimator=estimator,
        label=label,
        define=define,
        by=by or (),
        replicate=replicate,
        term=term,
        estimand=estimand,
        level=level,
        reference=reference,
        out=out,
        overwrite=overwrite,
    )
    typer.echo(render(results, width=text_width()), nl=False)
    if estimator and replicate is None and len(results.store.manifest.estimators) > 1:
        typer.echo(
            "Without --replicate, estimators are paired by the order of their rows.", err=True
        )
    terms = results.store.manifest.terms
    if term and terms[1:] and truth and not truth[1:] and re.fullmatch(NUMBER, truth[0]):
        typer.echo(
            f"All {len(terms)} terms have the truth {truth[0]}. To give each its own, write "
            f"--truth '{terms[0]}=...,{terms[1]}=...'.",
            err=True,
        )
    if out is not None:
        typer.echo(f"Wrote {out}", err=True)
