"""``simstudy table``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.cli.findings import read_format, text_width
from simstudy.cli.options import StoreArgument, Where, count_option
from simstudy.errors import InputError

_FORMAT_BY_SUFFIX = {
    **{"": "text", ".txt": "text", ".csv": "csv"},
    **{".md": "markdown", ".tex": "latex", ".html": "html"},
}
_SIDE = "Factors, estimator, term or measure for the {}, outermost first."


def _names(*flags: str, help: str) -> Any:
    return typer.Option(*flags, metavar="NAME,...", help=help, show_default=False)


def command(
    store: StoreArgument,
    format: Annotated[
        str | None,
        typer.Option(help="text, csv, markdown, latex or html; by default text, or as --out ends."),
    ] = None,
    measures: Annotated[
        list[str] | None, _names("--measures", "--measure", help="The measures to show, or all.")
    ] = None,
    rows: Annotated[list[str] | None, _names(help=_SIDE.format("rows"))] = None,
    columns: Annotated[list[str] | None, _names(help=_SIDE.format("columns"))] = None,
    where: Where = None,
    estimators: Annotated[
        list[str] | None, _names("--estimators", "--estimator", help="Show only these estimators.")
    ] = None,
    terms: Annotated[
        list[str] | None, _names("--terms", "--term", help="Show only these terms.")
    ] = None,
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
    out: Annotated[Path | None, typer.Option(help="Write to this file.")] = None,
) -> None:
    """Show a store's performance measures as a table."""
    from simstudy.api.table import render
    from simstudy.files.output import write_file
    from simstudy.present.writing.formats import WIDTH

    text = render(
        store,
        read_format(format or _format_of(out)),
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
    )
    if out is None:
        typer.echo(text, nl=False)
    else:
        write_file(out, text)


def _format_of(out: Path | None) -> str:
    suffix = out.suffix.lower() if out else ""
    if suffix not in _FORMAT_BY_SUFFIX:
        endings = ", ".join(filter(None, _FORMAT_BY_SUFFIX))
        raise InputError(f"{out}: give a --format, or end the name in one of {endings}")
    return _FORMAT_BY_SUFFIX[suffix]
