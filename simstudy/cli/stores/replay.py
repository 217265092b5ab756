"""``simstudy replay``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.findings import text_width
from simstudy.cli.options import StoreArgument, Where


def command(
    store: StoreArgument,
    replicate: Annotated[int, typer.Option(metavar="I", help="Its number, from 0.")],
    where: Where = None,
    estimator: Annotated[str | None, typer.Option(metavar="LABEL", help="Fit only this.")] = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="Use this in place of the store's copy.")
    ] = None,
    save_data: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the data set as CSV.")
    ] = None,
) -> None:
    """Rebuild one data set and fit it again, with any traceback. This runs the scenario's code."""
    from simstudy.api.stores.replay import replay
    from simstudy.present.replay import replay_text, write_data

    found = replay(store, replicate=replicate, where=where, estimator=estimator, scenario=scenario)
    if save_data:
        write_data(found.data, save_data)
    text = replay_text(found.levels, replicate, found.table, found.tracebacks, width=text_width())
    typer.echo(text)
