"""``simstudy list``."""

import textwrap

import typer


def command() -> None:
    """Show the bundled scenarios and the built-in methods."""
    from simstudy.estimators.registry import METHOD_NAMES, find_method
    from simstudy.scenario.document import read_document
    from simstudy.scenario.sources import bundled_scenarios

    typer.echo("Scenarios")
    for name, path in bundled_scenarios().items():
        content, _ = read_document(path.read_text(encoding="utf-8"), name)
        _entry(name, content.get("description", ""))
    typer.echo("\nMethods")
    for name in METHOD_NAMES:
        method = find_method(name)
        _entry(name, f"{method.summary} Options: {', '.join(method.defaults) or 'none'}.")


def _entry(name: str, text: str) -> None:
    typer.echo(textwrap.fill(text, 80, initial_indent=f"  {name:24}", subsequent_indent=" " * 26))
