"""The commands for a table of real data: ``fit`` and ``sensitivity``."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from simstudy.cli.options import Format
from simstudy.cli.startup import collect_as_usual
from simstudy.errors import InputError, suggest

_LONGEST_VALUE = 2000

DataArgument = Annotated[
    str, typer.Argument(metavar="DATA", help="A CSV, TSV, xlsx, Stata, Parquet or Feather file.")
]
Formula = Annotated[
    str, typer.Option("--formula", "-f", help="The model, as in 'Y ~ C + X | C + Z'.")
]
MethodOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--option",
        "-o",
        metavar="NAME=VALUE",
        help="A method's option, such as se=robust; METHOD.NAME=VALUE is for one method alone.",
    ),
]
MethodsFile = Annotated[
    str | None,
    typer.Option("--methods", metavar="FILE", help="A YAML file with methods and functions."),
]
Seed = Annotated[int, typer.Option(help="For the bootstrap, imputation and chains.")]
Level = Annotated[float, typer.Option(help="The level of every interval.")]


def read_options(settings: list[str] | None) -> dict[str, Any]:
    """``NAME=VALUE`` pairs, each value read as it would be in a scenario file."""
    from ruamel.yaml import YAML, YAMLError

    options = {}
    for setting in settings or ():
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(f"--option takes NAME=VALUE, as in se=robust, not '{setting}'")
        if name in options:
            raise InputError(f"the option '{name}' is given twice")
        if len(text) > _LONGEST_VALUE or re.search(r"(^|[\[{,:]\s*)&", text):
            raise InputError(
                f"--option {name}: write the value out, in {_LONGEST_VALUE} characters"
            )
        try:
            options[name] = text if text[0] == "`" else YAML(typ="safe", pure=True).load(text)
        except (YAMLError, RecursionError, ValueError):
            raise InputError(f"--option {name}: cannot read '{text}'") from None
    return options


def print_report(report: str, notes: list[str], format: str) -> None:
    """Print the table. CSV has no place for notes, so they go to standard error."""
    from simstudy.present.writing.markup import terminal

    typer.echo(report, nl=False)
    if format == "csv":
        for note in notes:
            typer.echo(terminal(note), err=True)


def check_figure(plot: Path | None) -> None:
    """Refuse a figure's name before any work is done."""
    if plot:
        from simstudy.present.plots.style import file_format

        file_format(plot)


def fit_command(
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
    methods: MethodsFile = None,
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
    from simstudy.api.real_data import fit_with

    check_figure(plot)
    if draws and draws.suffix.lower() != ".csv":
        raise InputError(f"{draws}: the name of the draws' file must end in .csv")
    wrappers = {"bootstrap": bootstrap, "impute": impute}
    flags = [f"{name}={count}" for name, count in wrappers.items() if count is not None]
    entries, shared = _by_method(method or [], read_options([*(option or []), *flags]))
    has_function = any(":" in name for name in entries)
    has_results = methods or shared.keys() & {"estimate", "lower", "p_value"}
    if formula is None and not (has_function or has_results):
        raise InputError("give --formula, or a result as in --option 'estimate=mean(Y)'")
    if has_function or methods:
        collect_as_usual()
    result = fit_with(
        data, formula, entries or None, shared, level=level, seed=seed, definitions=methods
    )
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
    from simstudy.files.text import write_file
    from simstudy.present.writing.formats import frame_as_csv

    write_file(path, frame_as_csv(draws.to_dataframe().reset_index()))


_STEPS = 10


def sensitivity_command(
    data: DataArgument,
    formula: Formula,
    bounds: Annotated[
        str,
        typer.Option(
            help="Bounds on the exposure's mean error, as in 0,0.1,0.25. "
            f"A single number is reached from 0 in {_STEPS} steps."
        ),
    ],
    method: Annotated[
        str, typer.Option("--method", "-m", help="Any method that takes a bound.")
    ] = "smm_uniform",
    option: MethodOptions = None,
    level: Level = 0.95,
    seed: Seed = 0,
    format: Format = "text",
    plot: Annotated[Path | None, typer.Option(help="Save the plot: .png, .svg or .pdf.")] = None,
) -> None:
    """Show an effect and its uniform interval across bounds on the measurement error."""
    from simstudy.api.real_data import sensitivity

    check_figure(plot)
    options = read_options(option)
    for name in options.keys() & {"data", "formula", "bounds", "method", "level", "seed"}:
        raise InputError(f"'{name}' is not an option of {method}; it has a flag of its own")
    result = sensitivity(
        data, formula, _read_bounds(bounds), method=method, level=level, seed=seed, **options
    )
    print_report(result.render(format), result.notes, format)
    if plot:
        result.plot(out=plot)


def _read_bounds(text: str) -> list[float]:
    try:
        bounds = [float(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"--bounds takes numbers, as in 0,0.1,0.25, not '{text}'") from None
    if len(bounds) == 1 and 0 < bounds[0] < float("inf"):
        return [float(f"{bounds[0] * step / _STEPS:.12g}") for step in range(_STEPS + 1)]
    return bounds
