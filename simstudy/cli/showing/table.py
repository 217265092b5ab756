"""``simstudy table``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.findings import read_format, text_width
from simstudy.cli.options import StoreArgument, Where, count_option
from simstudy.cli.showing import style_options as style
from simstudy.cli.xarray_import import import_xarray_alone
from simstudy.errors import InputError

_SIDE = "Factors, estimator, term or measure for the {}, outermost first."


def command(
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
    from simstudy.api.showing.table import render
    from simstudy.files.output import write_file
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
    from simstudy.scenario.sections.display import TABLE_FORMATS

    suffix = (out.suffix.lower() if out else "") or ".txt"
    if suffix not in TABLE_FORMATS:
        endings = ", ".join(TABLE_FORMATS)
        raise InputError(f"{out}: give a --format, or end the name in one of {endings}")
    return TABLE_FORMATS[suffix]
