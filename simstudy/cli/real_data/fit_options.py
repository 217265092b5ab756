"""The flags that the commands for real data share."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.errors import InputError

_LONGEST_VALUE = 2000

DataArgument = Annotated[
    str, typer.Argument(metavar="DATA", help="A CSV, TSV, xlsx, Stata, Parquet or Feather file.")
]
Formula = Annotated[
    str, typer.Option("--formula", "-f", help="The model, as in 'Y ~ C + X | C + Z'.")
]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        "-o",
        metavar="NAME=VALUE",
        help="A method's option, such as se=robust; METHOD.NAME=VALUE is for one method alone.",
    ),
]
Seed = Annotated[int, typer.Option(help="For the bootstrap, imputation and chains.")]
Level = Annotated[float, typer.Option(help="The level of every interval.")]


def read_options(settings: list[str] | None) -> dict[str, Any]:
    """``NAME=VALUE`` pairs, each value read as it would be in a scenario file."""
    from ruamel.yaml import YAML, YAMLError

    options = {}
    for setting in settings or ():
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(f"--option takes NAME=VALUE, as in se=robust, not '{setting}'")
        if name in options:
            raise InputError(f"the option '{name}' is given twice")
        if len(text) > _LONGEST_VALUE or re.search(r"(^|[\[{,:]\s*)&", text):
            raise InputError(
                f"--option {name}: write the value out, in {_LONGEST_VALUE} characters"
            )
        try:
            options[name] = text if text[0] == "`" else YAML(typ="safe", pure=True).load(text)
        except (YAMLError, RecursionError, ValueError):
            raise InputError(f"--option {name}: cannot read '{text}'") from None
    return options


def print_report(report: str, notes: list[str], format: str) -> None:
    """Print the table. CSV has no place for notes, so they go to standard error."""
    from simstudy.present.writing.escaping import terminal

    typer.echo(report, nl=False)
    if format == "csv":
        for note in notes:
            typer.echo(terminal(note), err=True)


def check_figure(plot: Path | None) -> None:
    """Refuse a figure's name before any work is done."""
    if plot:
        from simstudy.present.plots.style import file_format

        file_format(plot)
