"""``simstudy sensitivity``."""

from pathlib import Path
from typing import Annotated

import typer

from simstudy.cli.findings import Format
from simstudy.cli.real_data.fit_options import (
    DataArgument,
    Formula,
    Level,
    MethodOptions,
    Seed,
    check_figure,
    print_report,
    read_options,
)
from simstudy.errors import InputError

_STEPS = 10


def command(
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
    from simstudy.api.real_data.sensitivity import sensitivity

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
