"""``simstudy prune``."""

import typer

from simstudy.cli.options import StoreArgument


def command(store: StoreArgument) -> None:
    """Delete the cells and estimators that the latest scenario no longer has."""
    from simstudy.api.stores.upkeep import prune
    from simstudy.present.status import pruning_text

    typer.echo(pruning_text(store, prune(store)))
