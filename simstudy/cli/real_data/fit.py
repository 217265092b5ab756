"""``simstudy fit``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.cli.findings import Format
from simstudy.cli.garbage import collect_as_usual
from simstudy.cli.real_data.fit_options import (
    DataArgument,
    Level,
    MethodOptions,
    Seed,
    check_figure,
    print_report,
    read_options,
)
from simstudy.errors import InputError, suggest


def command(
    data: DataArgument,
    formula: Annotated[
        str | None,
        typer.Option("--formula", "-f", help="The model, as in 'Y ~ C + X | C + Z'."),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            "--method",
            "-m",
            metavar="NAME",
            help="One, or several with commas; mine.py:fit is your own function. "
            "By default tsls, or ols without instruments.",
        ),
    ] = None,
    option: MethodOptions = None,
    bootstrap: Annotated[
        int | None,
        typer.Option(metavar="N", help="SEs and percentile intervals from N resamples."),
    ] = None,
    impute: Annotated[
        int | None,
        typer.Option(metavar="M", help="Impute missing values M times instead of dropping rows."),
    ] = None,
    level: Level = 0.95,
    seed: Seed = 0,
    format: Format = "text",
    plot: Annotated[
        Path | None,
        typer.Option(help="Save a Bayesian fit's trace, autocorrelation and posterior plots."),
    ] = None,
    plot_kind: Annotated[
        str,
        typer.Option(metavar="KIND", help="all, trace, autocorrelation, posterior or errors."),
    ] = "all",
    draws: Annotated[
        Path | None,
        typer.Option(help="Save a Bayesian fit's draws as CSV."),
    ] = None,
) -> None:
    """Apply one or more estimators to a data file."""
    from simstudy.api.real_data.fit import fit_with

    check_figure(plot)
    if draws and draws.suffix.lower() != ".csv":
        raise InputError(f"{draws}: the name of the draws' file must end in .csv")
    wrappers = {"bootstrap": bootstrap, "impute": impute}
    flags = [f"{name}={count}" for name, count in wrappers.items() if count is not None]
    entries, shared = _by_method(method or [], read_options([*(option or []), *flags]))
    has_function = any(":" in name for name in entries)
    if formula is None and not (has_function or shared.keys() & {"estimate", "lower", "p_value"}):
        raise InputError("give --formula, or a result as in --option 'estimate=mean(Y)'")
    if has_function:
        collect_as_usual()
    result = fit_with(data, formula, entries or None, shared, level=level, seed=seed)
    print_report(result.render(format), result.notes, format)
    if plot:
        result.plot(plot_kind, out=plot)
    if draws:
        _save_draws(result.draws, draws)


def _by_method(
    methods: list[str], options: dict[str, Any]
) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    """Each method's own options, and those that all share."""
    # A file's name may hold a space.
    parts = (part.strip() for text in methods for part in text.split(","))
    names = (name for part in parts for name in ([part] if ":" in part else part.split()))
    entries: dict[str, dict[str, Any]] = {name: {} for name in names}
    shared: dict[str, Any] = {}
    uses_r = any("::" in name or ".r:" in name.lower() for name in entries)
    for key, value in options.items():
        owner, _, name = key.rpartition(".")
        if uses_r:  # Its arguments have dots of their own, as var.equal has.
            owner = max((each for each in entries if key.startswith(f"{each}.")), default="")
            name = key.removeprefix(f"{owner}.")
        if owner and owner not in entries:
            raise InputError(f"--option {key}: no --method is '{owner}'{suggest(owner, entries)}")
        (entries[owner] if owner else shared)[name] = value
    return entries, shared


def _save_draws(draws: Any, path: Path) -> None:
    from simstudy.files.output import write_file
    from simstudy.present.writing.formats import frame_as_csv

    write_file(path, frame_as_csv(draws.to_dataframe().reset_index()))
