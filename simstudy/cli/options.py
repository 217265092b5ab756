"""The arguments and flags that commands share, and how commands print what they found."""

import shutil
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from simstudy.errors import InputError


class EachFlagOnce(TyperCommand):
    """A command that refuses a flag given twice, unless the flag takes a list."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(args=list(args))
        for flag, count in Counter(given).items():
            if count > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                hint = "; join conditions with 'and'" if flag.name == "where" else ""
                ctx.fail(f"{flag.opts[0]} takes one value, and is given {count} times{hint}.")
        return super().parse_args(ctx, args)


def _count(text: str | int) -> int:
    """A positive whole number, which may be written as 1e5 or 100,000."""
    digits = str(text)
    if all(len(group) == 3 for group in digits.split(",")[1:]):
        digits = digits.replace(",", "")
    try:
        if float(digits) >= 1 and float(digits).is_integer():
            return int(float(digits))
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a positive whole number")


def count_option(help: str) -> Any:
    return typer.Option(metavar="N", parser=_count, help=help)


ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A YAML file, or a name from `simstudy list`.")
]
StoreArgument = Annotated[str, typer.Argument(metavar="STORE", help="A store's path or URL.")]
Replicates = Annotated[int | None, count_option("Replicates a cell, in place of the scenario's.")]
Workers = Annotated[int | None, count_option("Processes to use; by default one a core.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Use a running Dask scheduler.")
]
Cluster = Annotated[
    str | None, typer.Option(metavar="KIND", help="Submit jobs to slurm, pbs, sge or lsf.")
]
Where = Annotated[
    str | None,
    typer.Option(metavar="EXPR", help='Only the cells that meet this, such as "n == 100".'),
]


def repeated(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


def names(*flags: str, help: str) -> Any:
    return typer.Option(*flags, metavar="NAME,...", help=help, show_default=False)


Measures = Annotated[
    list[str] | None, names("--measures", "--measure", help="The measures to show, or all.")
]
Estimators = Annotated[
    list[str] | None, names("--estimators", "--estimator", help="Show only these estimators.")
]
Terms = Annotated[list[str] | None, names("--terms", "--term", help="Show only these terms.")]
Define = Annotated[
    list[str] | None,
    repeated("--define", "NAME=EXPRESSION", "A further measure: 'size=mean(p_value < 0.01)'."),
]
Name = Annotated[
    list[str] | None,
    repeated(
        "--name",
        "NAME=TEXT",
        "What to call a factor, estimator, term or measure, or FACTOR:LEVEL. "
        "Mathematics stands between $.",
    ),
]
Percent = Annotated[
    list[str] | None, repeated("--percent", "MEASURE,...", "Show these as percentages.")
]
Scale = Annotated[
    list[str] | None, repeated("--scale", "MEASURE=NUMBER", "Multiply a measure, as in bias=100.")
]


def read_names(given: list[str] | None, factors: Any) -> dict[str, Any]:
    """The arguments ``names`` and ``levels``. A term may itself hold a colon."""
    plain: dict[str, str] = {}
    levels: dict[str, dict[str, str]] = {}
    for key, text in _pairs("--name", given or [], "kappa=Strength").items():
        factor, _, level = key.partition(":")
        if level and factor in factors:
            levels.setdefault(factor, {})[level] = text
        else:
            plain[key] = text
    return {"names": plain, "levels": levels}


def by_measure(flag: str, given: list[str] | None, kind: type[int] | type[float]) -> dict[str, Any]:
    """Numbers such as ``bias=3,sd=2``. A count of digits may stand alone, for every measure."""
    parts = [part for each in given or [] for part in each.split(",")]
    if kind is int:
        parts = [part if "=" in part else f"all={part}" for part in parts]
    numbers = {}
    for name, text in _pairs(flag, parts, "bias=3" if kind is int else "bias=100").items():
        try:
            numbers[name] = kind(text)
        except ValueError:
            raise InputError(
                f"{flag}: '{text}' is not a{' whole' * (kind is int)} number"
            ) from None
    return numbers


def _pairs(flag: str, given: list[str], example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for each in given:
        name, equals, text = each.partition("=")
        if not equals:
            raise InputError(f"{flag}: write it as in {example}, not {each!r:.60}")
        if pairs.setdefault(name.strip(), text.strip()) != text.strip():
            raise InputError(f"{flag} gives '{name.strip()}' two values")
    return pairs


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
