"""``simstudy new``."""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Writes NAME.yaml.")],
    like: Annotated[
        str, typer.Option(metavar="SCENARIO", help="The bundled scenario to start from.")
    ] = "starter",
) -> None:
    """Write a starter scenario, and beside it the JSON Schema that editors use."""
    from simstudy.scenario.templates import write_template

    path = Path(name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml")
    write_template(path, like)
    typer.echo(f"Wrote {path}. Next: simstudy run {shlex.quote(str(path))}")
