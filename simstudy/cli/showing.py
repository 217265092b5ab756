"""The commands that show results: ``table``, ``plot``, ``report`` and ``paper``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli import options as style
from simstudy.cli.options import (
    Cluster,
    Estimators,
    Measures,
    Replicates,
    Scheduler,
    StoreArgument,
    Terms,
    Where,
    Workers,
    count_option,
    read_format,
    text_width,
)
from simstudy.cli.startup import import_xarray_alone
from simstudy.errors import InputError

_SIDE = "Factors, estimator, term or measure for the {}, outermost first."


def table_command(
    store: StoreArgument,
    format: Annotated[
        str | None,
        typer.Option(help="text, csv, markdown, latex or html; by default text, or as --out ends."),
    ] = None,
    measures: style.Measures = None,
    rows: Annotated[list[str] | None, style.names(help=_SIDE.format("rows"))] = None,
    columns: Annotated[list[str] | None, style.names(help=_SIDE.format("columns"))] = None,
    where: Where = None,
    estimators: style.Estimators = None,
    terms: style.Terms = None,
    mcse: Annotated[
        bool | None,
        typer.Option(help="Show Monte Carlo standard errors; by default only CSV has them."),
    ] = None,
    trim: Annotated[
        float | None, typer.Option(help="Leave out this share of the estimates from each tail.")
    ] = None,
    trim_iqr: Annotated[
        float | None, typer.Option(help="Leave out estimates over so many IQRs from the median.")
    ] = None,
    replicates: Annotated[
        int | None, count_option("Use only the first so many of each cell.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(help="The estimator that precision is relative to.")
    ] = None,
    max_rows: Annotated[
        int | None, typer.Option(min=0, help="0 for every row; by default text stops at 300.")
    ] = None,
    width: Annotated[
        int | None, typer.Option(min=20, help="Columns of text; by default the terminal's, or 80.")
    ] = None,
    define: style.Define = None,
    digits: Annotated[
        list[str] | None, style.repeated("--digits", "[MEASURE=]N", "Fixed decimal places.")
    ] = None,
    significant: Annotated[
        list[str] | None, style.repeated("--significant", "[MEASURE=]N", "Significant digits.")
    ] = None,
    percent: style.Percent = None,
    scale: style.Scale = None,
    signed: Annotated[
        list[str] | None, style.repeated("--signed", "MEASURE,...", "Give these a plus sign.")
    ] = None,
    name: style.Name = None,
    caption: Annotated[str | None, typer.Option(help="In place of the title.")] = None,
    label: Annotated[str | None, typer.Option(help="LaTeX's label for the table.")] = None,
    bare: Annotated[
        bool, typer.Option("--bare", help="No title and no notes: in LaTeX, the tabular alone.")
    ] = False,
    marks: Annotated[bool, typer.Option(help="Mark the values that need care.")] = True,
    out: Annotated[Path | None, typer.Option("--out", "-o", help="Write to this file.")] = None,
) -> None:
    """Show a store's performance measures as a table."""
    import_xarray_alone()
    from simstudy.api.results import Results
    from simstudy.api.table import render
    from simstudy.files.text import write_file
    from simstudy.present.writing.formats import WIDTH

    format, results = read_format(format or _format_of(out)), Results(store)
    text = render(
        results,
        format,
        define=define,
        measures=measures,
        rows=rows,
        columns=columns,
        where=where,
        estimators=estimators,
        terms=terms,
        mcse=mcse,
        trim=trim,
        trim_iqr=trim_iqr,
        replicates=replicates,
        reference=reference,
        max_rows=max_rows,
        width=width or (WIDTH if out else text_width()),
        digits=style.by_measure("--digits", digits, int),
        significant=style.by_measure("--significant", significant, int),
        percent=percent,
        scale=style.by_measure("--scale", scale, float),
        signed=signed,
        caption=caption,
        label=label,
        bare=bare,
        marks=marks,
        **style.read_names(name, results.store.manifest.factors),
    )
    if out is None:
        typer.echo(text, nl=False)
    else:
        write_file(out, text)


def _format_of(out: Path | None) -> str:
    from simstudy.scenario.sections.reporting import TABLE_FORMATS

    suffix = (out.suffix.lower() if out else "") or ".txt"
    if suffix not in TABLE_FORMATS:
        endings = ", ".join(TABLE_FORMATS)
        raise InputError(f"{out}: give a --format, or end the name in one of {endings}")
    return TABLE_FORMATS[suffix]


_KINDS = (
    "Of a measure: line, lollipop, heatmap, nested-loop. Of the replicates: zipper, box, violin, "
    "ridgeline, qq, pairs, se, length-ratio, p-values. Of a paper's printed figures: published."
)


def plot_command(
    store: StoreArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="The figure: .png, .svg or .pdf.")],
    kind: Annotated[str, typer.Option("--kind", "-k", help=_KINDS)] = "line",
    measure: Annotated[
        str | None, typer.Option(help="Such as bias; by default rmse, or power for tests.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="FACTOR", help="What varies within a panel.")
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="FACTOR", help="What varies across the panels.")
    ] = None,
    where: Where = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            "--estimator", "--estimators", help="Show only these; repeat it, or use commas."
        ),
    ] = None,
    term: Annotated[str | None, typer.Option(help="The first by default.")] = None,
    reference: Annotated[
        str | None, typer.Option(help="The estimator that the others are set against.")
    ] = None,
    define: style.Define = None,
    name: style.Name = None,
    percent: style.Percent = None,
    scale: style.Scale = None,
    caption: Annotated[bool, typer.Option(help="Print the notes below the figure.")] = True,
) -> None:
    """Draw a study's results, in panels by its factors."""
    from simstudy.api.plot import plot
    from simstudy.api.results import Results

    results = Results(store)
    plot(
        results,
        kind,
        measure=measure,
        x=x,
        columns=columns,
        where=where,
        estimators=estimator,
        term=term,
        reference=reference,
        caption=caption,
        out=out,
        define=define,
        percent=percent,
        scale=style.by_measure("--scale", scale, float),
        **style.read_names(name, results.store.manifest.factors),
    )
    typer.echo(f"Wrote {out}", err=True)


def report_command(
    store: StoreArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="The page: a name ending in .html.")],
    where: Where = None,
    estimators: Estimators = None,
    terms: Terms = None,
    measures: Measures = None,
) -> None:
    """Write a study's design, tables and figures as one self-contained HTML page."""
    from simstudy.api.report import report

    report(store, out, where=where, estimators=estimators, terms=terms, measures=measures)
    typer.echo(f"Wrote {out}", err=True)


def paper_command(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A scenario, which is run first, or a store.")
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder to write in.")
    ],
    store: Annotated[
        str | None, typer.Option(help="The scenario's store; by default DIR/store.zarr.")
    ] = None,
    replicates: Replicates = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Write every table and figure that a scenario's display block lists."""
    from simstudy.api.paper import paper

    for path in paper(
        study,
        out,
        store=store,
        replicates=replicates,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        progress=True,
    ):
        typer.echo(f"Wrote {path}", err=True)
