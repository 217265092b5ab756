"""``simstudy plot``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.options import StoreArgument, Where
from simstudy.cli.showing import style_options as style

_KINDS = (
    "Of a measure: line, lollipop, heatmap, nested-loop. Of the replicates: zipper, box, violin, "
    "ridgeline, qq, pairs, se, length-ratio, p-values. Of a paper's printed figures: published."
)


def command(
    store: StoreArgument,
    out: Annotated[Path, typer.Option("--out", "-o", help="The figure: .png, .svg or .pdf.")],
    kind: Annotated[str, typer.Option("--kind", "-k", help=_KINDS)] = "line",
    measure: Annotated[
        str | None, typer.Option(help="Such as bias; by default rmse, or power for tests.")
    ] = None,
    x: Annotated[
        str | None, typer.Option("--x", metavar="FACTOR", help="What varies within a panel.")
    ] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="FACTOR", help="What varies across the panels.")
    ] = None,
    where: Where = None,
    estimator: Annotated[
        list[str] | None,
        typer.Option(
            "--estimator", "--estimators", help="Show only these; repeat it, or use commas."
        ),
    ] = None,
    term: Annotated[str | None, typer.Option(help="The first by default.")] = None,
    reference: Annotated[
        str | None, typer.Option(help="The estimator that the others are set against.")
    ] = None,
    define: style.Define = None,
    name: style.Name = None,
    percent: style.Percent = None,
    scale: style.Scale = None,
    caption: Annotated[bool, typer.Option(help="Print the notes below the figure.")] = True,
) -> None:
    """Draw a study's results, in panels by its factors."""
    from simstudy.api.results import Results
    from simstudy.api.showing.plot import plot

    results = Results(store)
    plot(
        results,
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
        define=define,
        percent=percent,
        scale=style.by_measure("--scale", scale, float),
        **style.read_names(name, results.store.manifest.factors),
    )
    typer.echo(f"Wrote {out}", err=True)
