"""The commands that write, check and run a scenario."""

import shlex
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from simstudy.cli.options import (
    Cluster,
    Format,
    Replicates,
    ScenarioArgument,
    Scheduler,
    Where,
    Workers,
    count_option,
    notes_beside_csv,
    text_width,
)
from simstudy.cli.real_data import MethodsFile
from simstudy.cli.startup import import_xarray_alone, importing

if TYPE_CHECKING:
    from simstudy.scenario.defined_methods import Definitions


def new_command(
    name: Annotated[str, typer.Argument(metavar="NAME", help="Writes NAME.yaml.")],
    like: Annotated[
        str, typer.Option(metavar="SCENARIO", help="The bundled scenario to start from.")
    ] = "starter",
) -> None:
    """Write a starter scenario, and beside it the JSON Schema that editors use."""
    from simstudy.scenario.sources import write_template

    path = Path(name if name.lower().endswith((".yaml", ".yml")) else f"{name}.yaml")
    write_template(path, like)
    typer.echo(f"Wrote {path}. Next: simstudy run {shlex.quote(str(path))}")


_SHARED = (
    "Where they suit it, a method also takes the shared options se, df, test, weights, subset, "
    "cluster, absorb, bootstrap, permutations and impute."
)


def list_command(
    method_name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="Show this method alone, in full.")
    ] = None,
    methods: MethodsFile = None,
) -> None:
    """Show the bundled scenarios and the methods, or one method's options and definition."""
    from simstudy.errors import InputError
    from simstudy.estimators.offered import offered_names
    from simstudy.estimators.registry import METHOD_NAMES, find_method
    from simstudy.scenario.definitions import packaged_methods, read_definitions
    from simstudy.scenario.documents import read_document
    from simstudy.scenario.sources import bundled_scenarios

    known = read_definitions(methods)
    if method_name:
        _show_method(method_name.lower(), known)
        return
    typer.echo("Scenarios")
    for name, path in bundled_scenarios().items():
        content, _ = read_document(path.read_text(encoding="utf-8"), name)
        _entry(name, content.get("description", ""))
    typer.echo("\nMethods")
    for name in dict.fromkeys(
        [*METHOD_NAMES, *packaged_methods(), *offered_names(), *known.methods]
    ):
        if home := known.home_of(name):
            own = ", ".join((defined := home.methods[name]).defaults)
            _entry(name, defined.description + (f" Options: {own}." if own else ""))
            continue
        try:
            method = find_method(name)
        except InputError as error:  # Another package's fault must not hide the rest.
            _entry(name, f"Unusable: {error}.")
        else:
            own = ", ".join([*method.own_options, *["penalty"] * (method.penalty is not None)])
            _entry(name, method.summary + (f" Options: {own}." if own else ""))
    typer.echo(f"\n{textwrap.fill(_SHARED, 80)}")


def _show_method(name: str, known: "Definitions") -> None:
    import inspect
    import json

    from simstudy.estimators.registry import find_method
    from simstudy.scenario.sources import as_text

    if home := known.home_of(name):
        typer.echo(as_text(home.written(name)), nl=False)
        return
    method = find_method(name)
    typer.echo(f"{textwrap.fill(f'{name}: {method.summary}', 80)}\n\nOptions, with defaults")
    for option, default in method.defaults.items():
        is_required = default is inspect.Parameter.empty
        _entry(option, "required" if is_required else json.dumps(default, default=str))


def _entry(name: str, text: str) -> None:
    typer.echo(textwrap.fill(text, 80, initial_indent=f"  {name:27} ", subsequent_indent=" " * 30))


def validate_command(scenario: ScenarioArgument, replicates: Replicates = None) -> None:
    """Check a scenario, and estimate its cost from a short trial."""
    from simstudy.api.validate import validate

    typer.echo(validate(scenario, replicates=replicates))


_ROWS_SHOWN = 20


def generate_command(
    scenario: ScenarioArgument,
    where: Annotated[
        str | None,
        typer.Option(
            metavar="EXPR", help='Use the first cell that meets this, such as "n == 100".'
        ),
    ] = None,
    replicate: Annotated[int, typer.Option(metavar="I", help="Its number, from 0.")] = 0,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Write it as .csv, .csv.gz, .parquet or .dta (Stata)."),
    ] = None,
) -> None:
    """Show one data set, exactly as a run would see it."""
    from simstudy.api.generate import first_data_set, seed_note
    from simstudy.files.writing import table_format, write_frame
    from simstudy.language.conditions import describe
    from simstudy.present.writing.markup import csv_text, terminal

    if out is not None:
        table_format(out)
    data, levels, cells = first_data_set(scenario, replicate, where)
    title = f"Replicate {replicate}" + f" of the cell {describe(levels)}" * bool(levels)
    lines = [f"{title}: {len(data):,} rows"]
    if out is None:
        shown = data.head(_ROWS_SHOWN).to_string(
            index=False, line_width=text_width(), float_format="{:.5g}".format, na_rep="missing"
        )
        lines += ["", *shown.splitlines()]
        if len(data) > _ROWS_SHOWN:
            lines += ["", f"These are the first {_ROWS_SHOWN} rows; --out FILE writes them all."]
    else:
        write_frame(out, data, csv_text=csv_text)
        lines.append(f"Wrote {out}")
    lines.append(seed_note(data))
    if cells > 1:
        lines.append(f"This is the first of {cells:,} cells; choose another with --where.")
    typer.echo("\n".join(map(terminal, lines)), err=out is not None)


def run_command(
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
            from simstudy.api.planning import run_to_precision

            refuse_precision_in_a_part(share)
            results, _, notes = run_to_precision(study, mcse, cap=replicates, **options)
        else:
            results = run(study, replicates=replicates, part=part, **options)
    except (KeyboardInterrupt, SystemExit):
        typer.echo(f"Stopped. {out} keeps the work done; the same command resumes.", err=True)
        raise
    if not share:
        from simstudy.api.table import render
        from simstudy.cli.options import text_width

        typer.echo("\n".join([render(results, width=text_width()).rstrip("\n"), *notes]))
    typer.echo(f"Stored in {out}", err=True)


def solve_command(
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
    from simstudy.api.planning import solve
    from simstudy.present.findings import solutions_report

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
