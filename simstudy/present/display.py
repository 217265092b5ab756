"""What things are called and how numbers are written, as a study's ``display`` block has it."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

from pydantic import ValidationError

from simstudy.errors import InputError
from simstudy.language.values import show_level
from simstudy.present.writing import grid
from simstudy.present.writing.markup import joined, marked
from simstudy.scenario.measure_names import Measure
from simstudy.scenario.sections.reporting import Nameable, is_level, listed
from simstudy.scenario.specs import DisplaySpec, Style
from simstudy.store.manifest import Level, Manifest

Model = TypeVar("Model", bound=Style)


@dataclass(frozen=True)
class Display:
    """A study's names and number formats.

    ``rounding`` counts decimals or significant digits, by measure or for ``all``.
    """

    names: Mapping[str, str] = field(default_factory=dict)
    levels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    rounding: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    scales: Mapping[str, float] = field(default_factory=dict)
    percent: Collection[str] = ()
    signed: Collection[str] = ()

    @classmethod
    def of(cls, manifest: Manifest, style: Style | None = None) -> Self:
        """The display of a store's study, with ``style`` applied on top."""
        display = cls().updated(stored_display(manifest), manifest.measures)
        return display if style is None else display.updated(style, manifest.measures)

    def updated(self, style: Style, own: Collection[str] = ()) -> Self:
        def keyed(given: Mapping[str, Any]) -> dict[str, Any]:
            alias = {} if "power" in own else {"power": "rejection_rate"}
            return {alias.get(name, name): value for name, value in given.items()}

        rounding = {name: ("significant", n) for name, n in keyed(style.significant).items()}
        rounding |= {name: ("decimals", n) for name, n in keyed(style.digits).items()}
        percent, scales = keyed(dict.fromkeys(listed(style.percent), 100.0)), keyed(style.scale)
        levels = {
            name: {**own, **self.levels.get(name, {}), **own} for name, own in style.levels.items()
        }
        return replace(
            self,
            names={**self.names, **keyed(style.names), **style.names},
            levels={**self.levels, **levels},
            rounding=rounding if "all" in rounding else {**self.rounding, **rounding},
            scales={**self.scales, **scales, **percent},
            percent={*self.percent, *percent} - scales.keys(),
            signed={*self.signed, *keyed(dict.fromkeys(listed(style.signed)))},
        )

    def name(self, name: str) -> str:
        """The name to show for a factor, an estimator, a term or a heading."""
        return marked(self.names[name]) if name in self.names else name

    def level_name(self, factor: str, level: Level) -> str | None:
        """What the user calls a level, if anything."""
        named = self.levels.get(factor, {})
        return next((marked(named[key]) for key in named if is_level(key, level)), None)

    def level(self, dimension: str, level: Level) -> str:
        if dimension in ("estimator", "term"):
            return self.name(str(level))
        named = self.level_name(dimension, level)
        return show_level(level) if named is None else named

    def heading(self, dimension: str, level: Level) -> str:
        """A level as a heading: a number with the name of its factor, and a label without."""
        if isinstance(level, str) or self.level_name(dimension, level) is not None:
            return self.level(dimension, level)
        return joined([self.name(dimension), show_level(level)], " = ")

    def title(self, measure: Measure, *, by_name: bool = False) -> str:
        """A measure's title, with its scale unless the user named it.

        ``by_name`` is as in flags.
        """
        if measure.name in self.names:
            return self.name(measure.name)
        title, scale = measure.name if by_name else measure.title, self.scale(measure)
        if scale == 1:
            return title
        return f"{title} (%)" if measure.name in self.percent else f"{title} × {scale:,.10g}"

    def scale(self, measure: Measure) -> float:
        """The number to multiply a measure by. A percentage is not scaled again."""
        is_one = measure.kind == "percent" and measure.name in self.percent
        return 1.0 if is_one else self.scales.get(measure.name, 1.0)

    def scale_notes(self, measure: Measure) -> Iterator[str]:
        """A note on a measure's scale, if the user's name for the measure does not state it."""
        name, scale = self.names.get(measure.name), self.scale(measure)
        is_percent = measure.name in self.percent
        if (
            name
            and scale != 1
            and not any(sign in name for sign in ("%", "×", "times", f"{scale:g}"))
        ):
            said = "is in percent" if is_percent else f"is multiplied by {scale:,.10g}"
            yield joined([self.name(measure.name), f"{said}."], " ")

    def is_fixed(self, measure: Measure) -> bool:
        return measure.name in self.rounding or ("all" in self.rounding and measure.kind != "count")

    def number(self, measure: Measure, value: float, mcse: float) -> tuple[str, str]:
        """The value's text, and its MCSE in brackets."""
        value, mcse = value * self.scale(measure), mcse * self.scale(measure)
        if self.is_fixed(measure):
            kind, count = self.rounding.get(measure.name) or self.rounding["all"]
            places = count if kind == "decimals" else grid.places_for(value, count)
            text, bracket = grid.fixed(value, places), grid.fixed_bracket(mcse, places)
        elif measure.kind == "count":
            text, bracket = f"{value:,.0f}", ""
        else:
            text, bracket = grid.rounded(value, mcse), grid.bracketed(mcse)
        is_signed = (
            measure.name in self.signed
            and math.isfinite(value)
            and float(text.replace(",", "")) > 0
        )
        return "+" * is_signed + text, bracket


def stored_display(manifest: Manifest) -> DisplaySpec:
    return read_style(DisplaySpec, manifest.display)


def read_style(model: type[Model], options: Mapping[str, Any]) -> Model:
    """A style from options that were given as arguments, leaving out those that are None."""
    try:
        return model.model_validate({k: v for k, v in options.items() if v is not None})
    except ValidationError as error:
        detail = error.errors()[0]
        cause = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
        place = ".".join(part for part in map(str, detail["loc"]) if part != "all")
        raise InputError(f"{place}: {cause}, not {detail['input']!r:.60}") from None


def check_style(style: Style, manifest: Manifest, defined: Collection[str] = ()) -> None:
    own = [*manifest.measures, *defined]
    study = Nameable(manifest.factors, manifest.labels, manifest.terms, own)
    for path, message in study.style_problems(style):
        raise InputError(f"{path[0]}: {message}")
