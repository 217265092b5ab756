"""``simstudy plot``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.options import StoreArgument, Where

_KINDS = (
    "Of a measure: line, lollipop, heatmap, nested-loop. Of the replicates: zipper, box, violin, "
    "ridgeline, qq, pairs, se, length-ratio. Of a paper's printed figures: published."
)


def command(
    store: StoreArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="The figure: .png, .svg or .pdf.")],
    kind: Annotated[str, typer.Option("--kind", "-k", help=_KINDS)] = "line",
    measure: Annotated[
        str | None, typer.Option(help="Such as bias or coverage; rmse by default.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="FACTOR", help="What varies within a panel.")
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="FACTOR", help="What varies across the panels.")
    ] = None,
    where: Where = None,
    estimator: Annotated[
        list[str] | None, typer.Option(help="Show only these; repeat it, or use commas.")
    ] = None,
    term: Annotated[str | None, typer.Option(help="The first by default.")] = None,
    reference: Annotated[
        str | None, typer.Option(help="The estimator that the others are set against.")
    ] = None,
    caption: Annotated[bool, typer.Option(help="Print the notes below the figure.")] = True,
) -> None:
    """Draw a study's results, in panels by its factors."""
    from simstudy.api.plot import plot

    plot(
        store,
        kind,
        measure=measure,
        x=x,
        columns=columns,
        where=where,
        estimators=estimator,
        term=term,
        reference=reference,
        caption=caption,
        out=out,
    )
    typer.echo(f"Wrote {out}", err=True)
