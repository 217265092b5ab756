"""How commands print what they found: in which format, how wide, and with what exit status."""

import shutil
import sys
from collections.abc import Iterable
from typing import Annotated

import typer

_WIDTH, _WIDEST = 80, 120


def read_format(format: str) -> str:
    from simstudy.present.writing.formats import check_format

    return check_format(format.lower())


Format = Annotated[
    str,
    typer.Option(
        "--format",
        metavar="FORMAT",
        callback=read_format,
        help="text, csv, markdown, latex or html.",
    ),
]
Every = Annotated[bool, typer.Option("--all", help="List every comparison, as CSV always does.")]


def text_width() -> int:
    return min(shutil.get_terminal_size().columns, _WIDEST) if sys.stdout.isatty() else _WIDTH


def notes_beside_csv(notes: Iterable[str], format: str) -> None:
    """CSV has no place for a report's notes, so they go to standard error."""
    for note in notes if format == "csv" else ():
        typer.echo(note, err=True)


def conclude(report: str, format: str, *, passed: bool) -> None:
    """Print a report whose text ends with its verdict, and exit with 1 unless it ``passed``."""
    if format == "text":
        body, _, verdict = report.rpartition("\n\n")
        typer.echo(body + "\n")
        typer.secho(verdict.rstrip(), fg="green" if passed else "red", bold=True)
    else:
        typer.echo(report, nl=False)
    raise typer.Exit(0 if passed else 1)
