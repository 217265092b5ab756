"""Arguments and flags that several commands share."""

from typing import Annotated, Any

import typer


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
