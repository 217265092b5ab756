"""``simstudy validate``."""

import typer

from simstudy.cli.options import Replicates, ScenarioArgument


def command(scenario: ScenarioArgument, replicates: Replicates = None) -> None:
    """Check a scenario, and estimate its cost from a short trial."""
    from simstudy.api.validate import validate

    typer.echo(validate(scenario, replicates=replicates))
