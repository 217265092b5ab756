"""The flags with which ``table``, ``plot`` and ``report`` choose, name and scale things."""

from typing import Annotated, Any

import typer

from simstudy.errors import InputError


def repeated(flag: str, metavar: str, help: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=help, show_default=False)


def names(*flags: str, help: str) -> Any:
    return typer.Option(*flags, metavar="NAME,...", help=help, show_default=False)


Measures = Annotated[
    list[str] | None, names("--measures", "--measure", help="The measures to show, or all.")
]
Estimators = Annotated[
    list[str] | None, names("--estimators", "--estimator", help="Show only these estimators.")
]
Terms = Annotated[list[str] | None, names("--terms", "--term", help="Show only these terms.")]
Define = Annotated[
    list[str] | None,
    repeated("--define", "NAME=EXPRESSION", "A further measure: 'size=mean(p_value < 0.01)'."),
]
Name = Annotated[
    list[str] | None,
    repeated(
        "--name",
        "NAME=TEXT",
        "What to call a factor, estimator, term or measure, or FACTOR:LEVEL. "
        "Mathematics stands between $.",
    ),
]
Percent = Annotated[
    list[str] | None, repeated("--percent", "MEASURE,...", "Show these as percentages.")
]
Scale = Annotated[
    list[str] | None, repeated("--scale", "MEASURE=NUMBER", "Multiply a measure, as in bias=100.")
]


def read_names(given: list[str] | None, factors: Any) -> dict[str, Any]:
    """The arguments ``names`` and ``levels``. A term may itself hold a colon."""
    plain: dict[str, str] = {}
    levels: dict[str, dict[str, str]] = {}
    for key, text in _pairs("--name", given or [], "kappa=Strength").items():
        factor, _, level = key.partition(":")
        if level and factor in factors:
            levels.setdefault(factor, {})[level] = text
        else:
            plain[key] = text
    return {"names": plain, "levels": levels}


def by_measure(flag: str, given: list[str] | None, kind: type[int] | type[float]) -> dict[str, Any]:
    """Numbers such as ``bias=3,sd=2``. A count of digits may stand alone, for every measure."""
    parts = [part for each in given or [] for part in each.split(",")]
    if kind is int:
        parts = [part if "=" in part else f"all={part}" for part in parts]
    numbers = {}
    for name, text in _pairs(flag, parts, "bias=3" if kind is int else "bias=100").items():
        try:
            numbers[name] = kind(text)
        except ValueError:
            raise InputError(
                f"{flag}: '{text}' is not a{' whole' * (kind is int)} number"
            ) from None
    return numbers


def _pairs(flag: str, given: list[str], example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for each in given:
        name, equals, text = each.partition("=")
        if not equals:
            raise InputError(f"{flag}: write it as in {example}, not {each!r:.60}")
        if pairs.setdefault(name.strip(), text.strip()) != text.strip():
            raise InputError(f"{flag} gives '{name.strip()}' two values")
    return pairs
