"""``simstudy verify``."""

from typing import Annotated

import typer

from simstudy.cli.options import StoreArgument


def command(
    store: StoreArgument,
    repair: Annotated[
        bool,
        typer.Option("--repair", help="Mend the damage, or set it aside for a run to recompute."),
    ] = False,
) -> None:
    """Read all of a store and list any damage, with exit status 1 if there is some."""
    from simstudy.api.stores.upkeep import verify

    found = verify(store, repair=repair)
    typer.echo(repr(found))
    raise typer.Exit(0 if found.ok else 1)
