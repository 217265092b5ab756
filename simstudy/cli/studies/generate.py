"""``simstudy generate``."""

from typing import Annotated

import typer

from simstudy.cli.findings import text_width
from simstudy.cli.options import ScenarioArgument

_ROWS_SHOWN = 20


def command(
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
    from simstudy.api.generate import first_data_set
    from simstudy.files.writing import table_format, write_frame
    from simstudy.language.conditions import describe
    from simstudy.present.writing.escaping import csv_text, terminal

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
    if cells > 1:
        lines.append(f"This is the first of {cells:,} cells; choose another with --where.")
    typer.echo("\n".join(map(terminal, lines)), err=out is not None)
