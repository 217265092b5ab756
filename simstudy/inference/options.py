"""The options that methods share, imputation among them: their values, and who takes which."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_core import PydanticCustomError

from simstudy.errors import InputError, suggest
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates

Options = Mapping[str, Any]

# The names are those of R's mice.
Technique = Literal[
    "norm",
    "norm.boot",
    "norm.nob",
    "norm.predict",
    "pmm",
    "logreg",
    "logreg.boot",
    "polyreg",
    "mean",
    "sample",
]
TECHNIQUES: tuple[str, ...] = get_args(Technique)
FOR_TWO_VALUES = ("logreg", "logreg.boot")
FOR_CATEGORIES = (*FOR_TWO_VALUES, "polyreg")
FOR_NUMBERS = ("norm", "norm.boot", "norm.nob", "norm.predict", "mean")
"""The techniques that make up new values, and so cannot impute a category."""

REVISION = 2


def _known(value: Any) -> Any:
    for each in value.values() if isinstance(value, Mapping) else [value]:
        if value is not None and each not in TECHNIQUES:
            message = f"should be one of {', '.join(TECHNIQUES)}, or map variables to them"
            raise PydanticCustomError("technique", message)
    return value


def _not_a_flag(count: Any) -> Any:
    if isinstance(count, bool):
        raise PydanticCustomError("count", "should be the number of imputations, or 0 for none")
    return count


OPTION_TYPES: dict[str, Any] = {
    "impute": Annotated[int, Field(ge=0, le=1000), BeforeValidator(_not_a_flag)],
    "imputation": Annotated[Technique | dict[str, Technique] | None, BeforeValidator(_known)],
    "auxiliary": str | list[str] | None,
}
OPTION_DEFAULTS: dict[str, Any] = {"impute": 0, "imputation": None, "auxiliary": None}


class ImputationSettings(NamedTuple):
    """All that decides the imputations, so that estimators that agree in it can share them."""

    copies: int
    for_all: str | None
    by_name: tuple[tuple[str, str], ...]

    @classmethod
    def of(cls, options: Options) -> Self:
        chosen = options.get("imputation")
        if isinstance(chosen, Mapping):
            return cls(int(options["impute"]), None, tuple(sorted(chosen.items())))
        return cls(int(options["impute"]), chosen, ())


def auxiliary_variables(options: Options) -> dict[str, bool]:
    """Each auxiliary variable's name, and whether it was written as a category, ``C(name)``."""
    given = (options.get("auxiliary") if options.get("impute") else None) or []
    entries = [entry.strip() for entry in ([given] if isinstance(given, str) else given)]
    wrapped = {entry: entry.startswith("C(") and entry.endswith(")") for entry in entries}
    return {entry[2:-1].strip() if is_so else entry: is_so for entry, is_so in wrapped.items()}


def technique_key(name: str, keys: Collection[str], variables: Collection[str]) -> str | None:
    """The key that applies to a variable: its name, or that of the block whose column it is."""
    if name in keys:
        return name
    blocks = (key for key in keys if key not in variables and name.startswith(key))
    return next((key for key in blocks if name[len(key) :].isdigit()), None)


def variable_problems(
    options: Options, variables: Collection[str], categorical: Collection[str]
) -> list[str]:
    """What is wrong with ``imputation``, given the names of the imputation model's variables."""
    chosen = options.get("imputation")
    if not (options.get("impute") and isinstance(chosen, Mapping)):
        return []
    used = {technique_key(name, chosen, variables) for name in variables}
    unknown = [
        f"imputation names '{key}', which is neither in the model nor auxiliary"
        f"{suggest(key, variables)}"
        for key in chosen
        if key not in used
    ]
    return unknown + [
        f"{technique} cannot impute the categories of '{key}'; use polyreg"
        for key, technique in chosen.items()
        if key in categorical and technique in FOR_NUMBERS
    ]


Fitter = Callable[[Design], Estimates]

Variable = Annotated[str | list[str] | None, "variable"]
"""An option that is an expression in the data, or several. `Design` has a field for its values."""

ROW_ERRORS = ("hc0", "hc1", "hc2", "hc3")
CLUSTER_ERRORS = ("cr0", "cr1", "cr1s", "cr2", "cr3")
WITH_LEVERAGE = ("hc2", "hc3", "cr2", "cr3")
DF_WORDS = ("residual", "normal", "satterthwaite")
MULTIPLIERS = ("rademacher", "mammen", "webb", "normal")

RESAMPLING = (
    *("bootstrap", "interval", "resampling", "multipliers", "restricted"),
    *("permutations", "permute", "blocks"),
)
"""The options that refit a method on altered data."""


@dataclass(frozen=True)
class InferencePlan:
    """What the shared options ask of a fit, with every default filled in."""

    se: str = "classical"
    df: str | float | None = None
    lags: int | None = None
    test: str | list[str] | None = None
    bootstrap: int = 0
    interval: str = "percentile"
    resampling: str = "pairs"
    multipliers: str = "rademacher"
    restricted: bool = True
    permutations: int = 0
    permute: str | list[str] | None = None

    @property
    def needs_errors(self) -> bool:
        """Whether the method's standard errors are needed. A bootstrap needs them to studentise."""
        return not (self.bootstrap or self.is_jackknife) or self.interval == "t"

    @property
    def is_jackknife(self) -> bool:
        """The option ``se: jackknife`` is held as ``resampling``, since it wraps all the steps."""
        return self.resampling == "jackknife"

    @property
    def is_wild(self) -> bool:
        return bool(self.bootstrap) and self.resampling == "wild"

    @property
    def resamples_rows(self) -> bool:
        return (bool(self.bootstrap) and self.resampling == "pairs") or self.is_jackknife


class Linear(NamedTuple):
    """The bootstraps that rest on the form y = Xβ + e.

    ``wild`` is the wild bootstrap. ``by_cluster_sums`` gives the draws of a cluster bootstrap
    without going back to the rows, or None where it cannot.
    """

    wild: Callable[..., Estimates]
    by_cluster_sums: Callable[[Design, Estimates, InferencePlan], Any] | None = None


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What a method can do, which decides the shared options that it takes.

    Attributes
    ----------
    bootstrap, impute, permutations
        Whether the options of these names suit it. With endogenous regressors, only a test that
        stays valid when the ``"instruments"`` are permuted can take ``permutations``.
    weights, absorb
        The function honours the fields of these names in `Design`. Weights that are
        ``"counts"`` stand for so many subjects, each of whom a permutation moves alone.
    wald
        It has standard errors, and its intervals are estimate ± quantile × SE.
    covariance
        Its fit has a `Variance`, so a hypothesis may involve several terms.
    sandwich
        That `Variance` has `Scores`, with or without leverages, so it takes the option ``se``.
    profile
        It has a likelihood, for ``interval: profile``.
    robust, clustered
        What ``se: robust`` then stands for, without and with ``cluster``.
    """

    bootstrap: bool = True
    impute: bool = True
    permutations: bool | Literal["instruments"] = True
    weights: bool | Literal["counts"] = False
    absorb: bool = False
    wald: bool = True
    covariance: bool = False
    sandwich: Literal["scores", "leverage"] | None = None
    robust: Literal["hc0", "hc1"] = "hc1"
    clustered: Literal["cr0", "cr1", "cr1s"] = "cr1s"
    linear: Linear | None = None
    profile: bool = False

    @property
    def sandwiches(self) -> tuple[str, ...]:
        kinds = ("robust", *ROW_ERRORS, *CLUSTER_ERRORS, "newey_west", "stacked")
        if self.sandwich == "leverage":
            return kinds
        return tuple(kind for kind in kinds if self.sandwich and kind not in WITH_LEVERAGE)

    def suitable_options(self) -> dict[str, Any]:
        """The shared options that suit it, with their defaults."""
        resamples = self.bootstrap or self.permutations
        suits = {
            "se lags": self.sandwich,
            "df": self.wald,
            "test": self.wald or self.bootstrap,
            "weights": self.weights,
            "subset": True,
            "cluster": self.sandwich or resamples,
            "absorb": self.absorb,
            "bootstrap interval resampling": self.bootstrap,
            "multipliers restricted": self.bootstrap and self.linear,
            "permutations permute": self.permutations,
            "blocks": resamples,
            " ".join(OPTION_DEFAULTS): self.impute,
        }
        return {
            name: _DEFAULTS.get(name) for names, so in suits.items() if so for name in names.split()
        }

    def plan(self, options: Options, clustered: bool) -> InferencePlan:
        """The plan that the options ask for. ``cluster`` alone asks for cluster-robust errors."""
        given = {name: options[name] for name in _PLANNED if options.get(name) is not None}
        if self.sandwich and given.get("se", "robust" if clustered else None) == "robust":
            given["se"] = self.clustered if clustered else self.robust
        if given.get("se") == "stacked":  # It is this sandwich, of the influence through all steps.
            given["se"] = "cr0" if clustered else "hc0"
        return InferencePlan(**given)


def _count(value: Any) -> Any:
    if isinstance(value, bool):
        raise PydanticCustomError("count", "should be a count, such as 999")
    return value


def _none_or_several(count: int) -> int:
    if count == 1:
        raise PydanticCustomError("count", "should be a count of at least 2, or 0 for none")
    return count


def _degrees(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not (value is None or isinstance(value, str) or (is_number and value > 0)):
        message = f"should be {', '.join(DF_WORDS)}, a positive number or an expression"
        raise PydanticCustomError("df", message)
    return value


def _texts(value: Any) -> Any:
    entries = value if isinstance(value, list | tuple) else [value]
    if value is not None and not (entries and all(isinstance(e, str) and e for e in entries)):
        raise PydanticCustomError("text", "should be text, or a list of texts")
    return value


_Resamples = Annotated[
    int, Field(ge=0, le=100_000), AfterValidator(_none_or_several), BeforeValidator(_count)
]
_Texts = Annotated[str | list[str] | None, BeforeValidator(_texts)]

TYPES: dict[str, Any] = {
    "lags": Annotated[Annotated[int, Field(ge=0, le=10_000)] | None, BeforeValidator(_count)],
    "df": Annotated[float | str | None, BeforeValidator(_degrees)],
    "test": _Texts,
    **dict.fromkeys(("weights", "subset", "cluster", "absorb", "blocks"), Variable),
    "bootstrap": _Resamples,
    "interval": Literal["percentile", "normal", "basic", "bc", "bca", "t", "profile"],
    "resampling": Literal["pairs", "wild", "jackknife"],
    "multipliers": Literal[MULTIPLIERS],
    "restricted": bool,
    "permutations": _Resamples,
    "permute": _Texts,
    **OPTION_TYPES,
}
_PLANNED = tuple(field.name for field in fields(InferencePlan))
_DEFAULTS = {
    name: getattr(InferencePlan, name) for name in _PLANNED if name != "se"
} | OPTION_DEFAULTS


def with_jackknife(options: Options) -> dict[str, Any]:
    """With ``se: jackknife`` as the kind of resampling that it is."""
    if not isinstance(se := options.get("se"), str) or se != "jackknife":
        return dict(options)
    if "resampling" in options:
        raise InputError("se: jackknife takes no 'resampling'")
    return {name: x for name, x in options.items() if name != "se"} | {"resampling": "jackknife"}


def listed(value: str | list[str] | None) -> list[str]:
    return [value] if isinstance(value, str) else list(value or ())
