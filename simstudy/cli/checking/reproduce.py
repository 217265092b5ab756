"""``simstudy reproduce``."""

from typing import Annotated

import typer

from simstudy.cli.findings import Every, Format, conclude, notes_beside_csv, text_width
from simstudy.cli.options import Cluster, Replicates, ScenarioArgument, Scheduler, Where, Workers


def command(
    scenario: ScenarioArgument,
    out: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Keep the store, the comparison and a report here."),
    ] = None,
    replicates: Replicates = None,
    where: Where = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    format: Format = "text",
    every: Every = False,
) -> None:
    """Run a paper's scenario and compare it with the printed table. Exit status 1 if it differs."""
    from simstudy.api.checking.reproduce import reproduce
    from simstudy.present.findings.comparison import comparison_report

    comparison = reproduce(
        scenario,
        out=out,
        replicates=replicates,
        where=where,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
        progress=True,
    )
    if out is not None:
        typer.echo(f"Wrote comparison.csv, comparison.md and report.html in {out}", err=True)
    report = comparison_report(comparison, format, every=every, width=text_width())
    notes_beside_csv(comparison.notes, format)
    conclude(report, format, passed=comparison.passed)
