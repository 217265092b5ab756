"""``simstudy paper``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.options import Cluster, Replicates, Scheduler, Workers


def command(
    study: Annotated[
        str, typer.Argument(metavar="STUDY", help="A scenario, which is run first, or a store.")
    ],
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="DIR", help="The folder to write in.")
    ],
    store: Annotated[
        str | None, typer.Option(help="The scenario's store; by default DIR/store.zarr.")
    ] = None,
    replicates: Replicates = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Write every table and figure that a scenario's display block lists."""
    from simstudy.api.showing.paper import paper

    for path in paper(
        study,
        out,
        store=store,
        replicates=replicates,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        progress=True,
    ):
        typer.echo(f"Wrote {path}", err=True)
