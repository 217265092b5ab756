"""``simstudy status``."""

import typer

from simstudy.cli.findings import text_width
from simstudy.cli.options import StoreArgument, Where


def command(store: StoreArgument, where: Where = None) -> None:
    """Count done, failed and pending replicates by cell, and show the messages."""
    from simstudy.api.results import Results
    from simstudy.api.stores.status import count
    from simstudy.present.status import missing_parts_text, status_text

    results = Results(store)
    typer.echo(status_text(results.store, count(results.store, where), width=text_width()))
    if missing := results.missing_parts:
        typer.echo(f"\n{missing_parts_text(store, missing)}")
