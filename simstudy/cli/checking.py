"""The commands that judge results: ``reproduce``, ``check`` and ``diff``."""

from typing import Annotated

import typer

from simstudy.cli.options import (
    Cluster,
    Every,
    Format,
    Replicates,
    ScenarioArgument,
    Scheduler,
    Where,
    Workers,
    conclude,
    notes_beside_csv,
    text_width,
)


def reproduce_command(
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
    from simstudy.api.checking import reproduce
    from simstudy.present.findings import comparison_report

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


_EXIT_STATUS = {"pass": 0, "fail": 1, "inconclusive": 3}


def check_command(
    scenario: ScenarioArgument,
    replicates: Replicates = None,
    where: Where = None,
    seed: Annotated[int | None, typer.Option(min=0, help="In place of the scenario's.")] = None,
    out: Annotated[
        str | None, typer.Option(help="Keep the replicates in this store, and reuse those in it.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Show every comparison.")
    ] = False,
) -> None:
    """Judge a scenario's expect block. Exit status: 0 pass, 1 fail, 3 inconclusive."""
    from simstudy.api.checking import check
    from simstudy.present.findings import check_text

    result = check(
        scenario,
        replicates=replicates,
        where=where,
        seed=seed,
        out=out,
        workers=workers,
        scheduler=scheduler,
        cluster=cluster,
    )
    typer.echo(check_text(result, verbose=verbose), nl=False)
    raise typer.Exit(_EXIT_STATUS[result.verdict])


def diff_command(
    old: Annotated[str, typer.Argument(help="The store from before the change.")],
    new: Annotated[str, typer.Argument(help="The store from after it.")],
    measure: Annotated[
        list[str] | None,
        typer.Option("--measure", "--measures", help="Repeat it, or use commas, for several."),
    ] = None,
    where: Where = None,
    false_alarm_rate: Annotated[float, typer.Option(help="For all comparisons together.")] = 0.01,
    format: Format = "text",
    every: Every = False,
) -> None:
    """Say what changed beyond Monte Carlo error. Exit status 1 if anything did."""
    from simstudy.api.diff import diff
    from simstudy.present.findings import changes_report

    changes = diff(old, new, measures=measure, where=where, false_alarm_rate=false_alarm_rate)
    report = changes_report(changes, format, every=every, width=text_width())
    conclude(report, format, passed=changes.passed)
