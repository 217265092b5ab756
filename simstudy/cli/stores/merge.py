"""``simstudy merge``."""

from typing import Annotated

import typer


def command(
    parts: Annotated[
        list[str],
        typer.Argument(metavar="PART...", help="The parts' stores, or a folder that holds them."),
    ],
    out: Annotated[str, typer.Option(metavar="STORE", help="The store to make or to add to.")],
) -> None:
    """Join the parts that `run --part` made, and list any that are missing."""
    from simstudy.api.stores.merge import merge_quietly
    from simstudy.present.status import missing_parts_text

    results = merge_quietly(parts, out)
    if missing := results.missing_parts:
        typer.echo(missing_parts_text(out, missing))
    else:
        typer.echo(f"{out} is {results.summary.attrs['status']}; see `simstudy table {out}`.")
