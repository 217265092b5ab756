"""``simstudy status``."""

import typer

from simstudy.cli.findings import text_width
from simstudy.cli.options import StoreArgument, Where


def command(store: StoreArgument, where: Where = None) -> None:
    """Count done, failed and pending replicates by cell, and show the messages."""
    from simstudy.api.status import status
    from simstudy.present.status import status_text

    typer.echo(status_text(status(store, where=where), store, width=text_width()))
