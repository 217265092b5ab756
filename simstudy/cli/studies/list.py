"""``simstudy list``."""

import textwrap

import typer

_SHARED = (
    "Where they suit it, a method also takes the shared options se, df, test, weights, subset, "
    "cluster, absorb, bootstrap, permutations and impute."
)


def command() -> None:
    """Show the bundled scenarios and the methods."""
    from simstudy.errors import InputError
    from simstudy.estimators.offered import offered_names
    from simstudy.estimators.registry import METHOD_NAMES, find_method
    from simstudy.scenario.document import read_document
    from simstudy.scenario.sources import bundled_scenarios

    typer.echo("Scenarios")
    for name, path in bundled_scenarios().items():
        content, _ = read_document(path.read_text(encoding="utf-8"), name)
        _entry(name, content.get("description", ""))
    typer.echo("\nMethods")
    for name in dict.fromkeys([*METHOD_NAMES, *offered_names()]):
        try:
            method = find_method(name)
        except InputError as error:  # Another package's fault must not hide the rest.
            _entry(name, f"Unusable: {error}.")
        else:
            own = ", ".join(method.own_options)
            _entry(name, method.summary + (f" Options: {own}." if own else ""))
    typer.echo(f"\n{textwrap.fill(_SHARED, 80)}")


def _entry(name: str, text: str) -> None:
    typer.echo(textwrap.fill(text, 80, initial_indent=f"  {name:27} ", subsequent_indent=" " * 30))
