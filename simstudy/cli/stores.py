"""The commands that look after a store, and get results in and out of it."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.cli.options import Define, StoreArgument, Where, text_width


def status_command(store: StoreArgument, where: Where = None) -> None:
    """Count done, failed and pending replicates by cell, and show the messages."""
    from simstudy.api.results import Results
    from simstudy.api.upkeep import count
    from simstudy.present.status import missing_parts_text, status_text

    results = Results(store)
    typer.echo(status_text(results.store, count(results.store, where), width=text_width()))
    if missing := results.missing_parts:
        typer.echo(f"\n{missing_parts_text(store, missing)}")


def replay_command(
    store: StoreArgument,
    replicate: Annotated[int, typer.Option(metavar="I", help="Its number, from 0.")],
    where: Where = None,
    estimator: Annotated[str | None, typer.Option(metavar="LABEL", help="Fit only this.")] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="Use this in place of the store's copy.")
    ] = None,
    save_data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the data set as CSV.")
    ] = None,
) -> None:
    """Rebuild one data set and fit it again, with any traceback. This runs the scenario's code."""
    from simstudy.api.generate import seed_note
    from simstudy.api.replay import replay
    from simstudy.present.fits import replay_text, write_data

    found = replay(store, replicate=replicate, where=where, estimator=estimator, scenario=scenario)
    if save_data:
        write_data(found.data, save_data)
    text = replay_text(found.levels, replicate, found.table, found.tracebacks, width=text_width())
    typer.echo(text)
    if save_data:
        typer.echo(seed_note(found.data))


def merge_command(
    parts: Annotated[
        list[str],
        typer.Argument(metavar="PART...", help="The parts' stores, or a folder that holds them."),
    ],
    out: Annotated[str, typer.Option(metavar="STORE", help="The store to make or to add to.")],
) -> None:
    """Join the parts that `run --part` made, and list any that are missing."""
    from simstudy.api.merge import merge_quietly
    from simstudy.present.status import missing_parts_text

    results = merge_quietly(parts, out)
    if missing := results.missing_parts:
        typer.echo(missing_parts_text(out, missing))
    else:
        typer.echo(f"{out} is {results.summary.attrs['status']}; see `simstudy table {out}`.")


def prune_command(store: StoreArgument) -> None:
    """Delete the cells and estimators that the latest scenario no longer has."""
    from simstudy.api.upkeep import prune
    from simstudy.present.status import pruning_text

    typer.echo(pruning_text(store, prune(store)))


def verify_command(
    store: StoreArgument,
    repair: Annotated[
        bool,
        typer.Option("--repair", help="Mend the damage, or set it aside for a run to recompute."),
    ] = False,
) -> None:
    """Read all of a store and list any damage, with exit status 1 if there is some."""
    from simstudy.api.upkeep import verify

    found = verify(store, repair=repair)
    typer.echo(repr(found))
    raise typer.Exit(0 if found.ok else 1)


def export_command(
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
    from simstudy.api.export import export

    export(store, out, where=where, estimators=estimators, terms=terms)
    typer.echo(f"Wrote {out}", err=True)


def _column(help: str) -> Any:
    return typer.Option(metavar="COLUMN", help=help)


def summarize_command(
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
    from simstudy.api.summarize import summarize
    from simstudy.api.table import render
    from simstudy.files.columns import NUMBER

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
