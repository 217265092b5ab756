"""``simstudy run``."""

from typing import Annotated, Any

import typer

from simstudy.cli.garbage import importing
from simstudy.cli.options import Cluster, Replicates, ScenarioArgument, Scheduler, Where, Workers
from simstudy.cli.xarray_import import import_xarray_alone


def command(
    scenario: ScenarioArgument,
    out: Annotated[
        str | None,
        typer.Option(metavar="STORE", help="A path or URL; by default NAME.zarr, here."),
    ] = None,
    replicates: Replicates = None,
    where: Where = None,
    mcse: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MEASURE=X",
            help="Give each cell the replicates that this Monte Carlo error needs, "
            "up to --replicates (by default 100,000).",
        ),
    ] = None,
    recompute: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL", help="Replace this estimator's stored results."),
    ] = None,
    keep_results: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LABEL",
            help="Keep this estimator's results although its code has changed; "
            "'data' for your data function.",
        ),
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Start the store afresh if the scenario no longer fits."),
    ] = False,
    part: Annotated[
        str | None,
        typer.Option(
            metavar="I/N",
            help="Run only share I of N, for a job array; by default into NAME.parts/. "
            "`simstudy merge` joins the shares.",
        ),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    cluster: Cluster = None,
) -> None:
    """Run, resume or extend a study, and print its table."""
    with importing():
        from simstudy.api.run import run
        from simstudy.api.scenarios import load
        from simstudy.api.session import read_part, refuse_precision_in_a_part

        share = read_part(part)
        study = load(scenario)
        if not share:
            import_xarray_alone()
    suffix = f"parts/{share.index}-of-{share.count}.zarr" if share else "zarr"
    out = out or f"{study.name}.{suffix}"
    options: dict[str, Any] = {
        **{"out": out, "where": where, "recompute": recompute or (), "progress": True},
        **{"keep_results": keep_results or (), "overwrite": overwrite},
        **{"workers": workers, "scheduler": scheduler, "cluster": cluster},
    }
    notes: list[str] = []
    try:
        if mcse:
            from simstudy.api.precision import run_to_precision

            refuse_precision_in_a_part(share)
            results, _, notes = run_to_precision(study, mcse, cap=replicates, **options)
        else:
            results = run(study, replicates=replicates, part=part, **options)
    except (KeyboardInterrupt, SystemExit):
        typer.echo(f"Stopped. {out} keeps the work done; the same command resumes.", err=True)
        raise
    if not share:
        from simstudy.api.showing.table import render
        from simstudy.cli.findings import text_width

        typer.echo("\n".join([render(results, width=text_width()).rstrip("\n"), *notes]))
    typer.echo(f"Stored in {out}", err=True)
