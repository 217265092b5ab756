"""``simstudy diff``."""

from typing import Annotated

import typer

from simstudy.cli.findings import Every, Format, conclude, text_width
from simstudy.cli.options import Where


def command(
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
    from simstudy.api.checking.diff import diff
    from simstudy.present.findings.changes import changes_report

    changes = diff(old, new, measures=measure, where=where, false_alarm_rate=false_alarm_rate)
    report = changes_report(changes, format, every=every, width=text_width())
    conclude(report, format, passed=changes.passed)
