"""``simstudy check``."""

from typing import Annotated

import typer

from simstudy.cli.options import Cluster, Replicates, ScenarioArgument, Scheduler, Where, Workers

_EXIT_STATUS = {"pass": 0, "fail": 1, "inconclusive": 3}


def command(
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
    from simstudy.api.checking.check import check
    from simstudy.present.findings.verdicts import check_text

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
