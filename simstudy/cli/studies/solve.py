"""``simstudy solve``."""

from typing import Annotated

import typer

from simstudy.cli.findings import Format, notes_beside_csv, text_width
from simstudy.cli.options import Cluster, ScenarioArgument, Scheduler, Where, Workers, count_option


def command(
    scenario: ScenarioArgument,
    until: Annotated[str, typer.Option(help="A measure and its target, as in 'power >= 0.8'.")],
    factor: Annotated[str, typer.Option("--for", help="The factor or parameter to vary.")] = "n",
    estimator: Annotated[
        list[str] | None, typer.Option(help="Only this estimator; repeat it for several.")
    ] = None,
    term: Annotated[str | None, typer.Option(help="Only this term.")] = None,
    where: Where = None,
    between: Annotated[
        tuple[float, float] | None, typer.Option(metavar="LOW HIGH", help="The range to search.")
    ] = None,
    step: Annotated[float | None, typer.Option(help="Answer in multiples of this.")] = None,
    replicates: Annotated[int, count_option("In each of the three final runs.")] = 10_000,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    format: Format = "text",
) -> None:
    """Find the sample size, or other factor, at which a measure reaches a target."""
    from simstudy.api.solve import solve
    from simstudy.present.findings.solutions import solutions_report

    solutions = solve(
        scenario,
        factor=factor,
        until=until,
        estimator=estimator,
        term=term,
        where=where,
        between=between,
        step=step,
        replicates=replicates,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
    )
    notes_beside_csv(solutions.notes, format)
    typer.echo(solutions_report(solutions, format, width=text_width()), nl=False)
    raise typer.Exit(0 if solutions.solved else 3)
