"""What ``reproduce``, ``diff`` and ``solve`` share."""

import shutil
import sys
from enum import StrEnum
from typing import Annotated

import typer

_WIDTH, _WIDEST = 80, 120


class Format(StrEnum):
    text = "text"
    markdown = "markdown"
    csv = "csv"


FormatOption = Annotated[Format, typer.Option(case_sensitive=False, help="Of the output.")]
Every = Annotated[bool, typer.Option("--all", help="List every comparison, as CSV always does.")]


def text_width() -> int:
    return min(shutil.get_terminal_size().columns, _WIDEST) if sys.stdout.isatty() else _WIDTH


def conclude(report: str, format: Format, *, passed: bool) -> None:
    """Print a report whose text ends with its verdict, and exit with 1 unless it ``passed``."""
    if format == Format.text:
        body, _, verdict = report.rpartition("\n\n")
        typer.echo(body + "\n")
        typer.secho(verdict.rstrip(), fg="green" if passed else "red", bold=True)
    else:
        typer.echo(report, nl=False)
    raise typer.Exit(0 if passed else 1)
