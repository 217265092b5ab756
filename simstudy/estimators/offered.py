"""Methods that other packages offer, through the entry points of the group simstudy.methods."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, get_type_hints

import numpy as np
from numpy.typing import ArrayLike, NDArray

from simstudy.errors import InputError
from simstudy.estimators.method import Method, Options
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import Estimates, failed_fit, gather, wald_limits
from simstudy.user_code.function import describe_exception

GROUP = "simstudy.methods"


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """A formula's columns in a batch of data sets. All are complete, finite and of one size.

    Attributes
    ----------
    outcome
        (replicate, row).
    regressors
        (replicate, row, term), with the intercept's ones first if there is one.
    instruments
        (replicate, row, column): the exogenous regressors, then any excluded instruments.
    terms
        The names of the regressors.
    endogenous
        The names of those among them that are endogenous.
    seeds
        One for each replicate, for `numpy.random.default_rng`.
    level
        Of the intervals.
    """

    outcome: NDArray[np.float64]
    regressors: NDArray[np.float64]
    instruments: NDArray[np.float64]
    terms: tuple[str, ...]
    endogenous: tuple[str, ...]
    seeds: NDArray[np.uint64]
    level: float


@dataclass(frozen=True, eq=False)
class Result:
    """An offered method's results: (replicate, term) arrays, and diagnostics by replicate.

    ``df`` may be a number.

    From ``se``, with ``df`` if it is given, follow whichever of the limits and the p-value are
    left out. A replicate whose estimate is NaN has failed.
    """

    estimate: ArrayLike
    se: ArrayLike | None = None
    df: ArrayLike | None = field(default=None, kw_only=True)
    lower: ArrayLike | None = field(default=None, kw_only=True)
    upper: ArrayLike | None = field(default=None, kw_only=True)
    p_value: ArrayLike | None = field(default=None, kw_only=True)
    diagnostics: Mapping[str, ArrayLike] = field(default_factory=dict, kw_only=True)


@dataclass(frozen=True)
class _OfferedMethod(Method):
    package: str = ""

    def revision_for(self, model: Model | None, options: Options) -> str | None:
        """The revision, with the package's version, since another may give other numbers."""
        from simstudy.user_code.python.survey import library_versions

        version = f"{self.package} {library_versions([self.package]).get(self.package, '')}"
        return ", ".join(filter(None, [version, super().revision_for(model, options)]))


def offered_names() -> list[str]:
    return sorted({entry.name.lower() for entry in entry_points(group=GROUP)})


@lru_cache(maxsize=64)
def offered_method(name: str) -> Method:
    """The method that a package offers. A `KeyError` if none does, so that is not cached."""
    entries = {each.value: each for each in entry_points(group=GROUP) if each.name.lower() == name}
    if not entries:
        raise KeyError(name)
    if len(entries) > 1:
        raise InputError(f"several packages offer the method '{name}': {', '.join(entries)}")
    (entry,) = entries.values()
    try:
        return _method(name, entry)
    except Exception as error:
        cause = describe_exception(error)
        raise InputError(f"cannot load the method '{name}' from {entry.value}: {cause}") from None


def _method(name: str, entry: EntryPoint) -> Method:
    function = entry.load()

    def fit(design: Design, **options: Any) -> Estimates:
        return _isolating_faults(design, lambda columns: function(columns, **options))

    signature, hints = inspect.signature(function), get_type_hints(function, include_extras=True)
    fit.__name__, fit.__doc__ = name, function.__doc__
    fit.__signature__ = signature  # type: ignore[attr-defined]
    fit.__annotations__ = {option: hints.get(option, Any) for option in signature.parameters}
    return _OfferedMethod(
        fit,
        requirements=(),
        terms=lambda model: model.regressors,
        censoring=False,
        wald=False,
        package=entry.module.partition(".")[0],
    )


def _isolating_faults(design: Design, function: Callable[[Columns], Result]) -> Estimates:
    """The function's results, with a batch halved until the replicates at fault are alone."""
    count, reason = design.replicates, "the data are not finite"
    if np.isfinite(design.columns).all():
        try:
            with np.errstate(all="ignore"):
                return _estimates(function(_columns(design)), design)
        except Exception as error:
            reason = describe_exception(error)
    if count == 1:
        return failed_fit(design.model.regressors, reason, count)
    halves = np.array_split(np.arange(count), 2)
    return gather([(at, _isolating_faults(design.take(at), function)) for at in halves], count)


def _columns(design: Design) -> Columns:
    """The design as `Columns`, copied since estimators with one formula share the design."""

    def joined(others: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.concatenate([design.exogenous, others], axis=1).transpose(0, 2, 1)

    return Columns(
        outcome=design.outcome.copy(),
        regressors=joined(design.endogenous),
        instruments=joined(design.instruments),
        terms=design.model.regressors,
        endogenous=design.model.endogenous,
        seeds=design.seeds.copy(),
        level=design.level,
    )


def _estimates(result: Result, design: Design) -> Estimates:
    if not isinstance(result, Result):
        raise TypeError(f"a method returns a simstudy.methods.Result, not {type(result).__name__}")
    terms, count = design.model.regressors, design.replicates
    shape = (count, len(terms))
    given = {
        name: _shaped(name, np.broadcast_to(value, shape) if name == "df" else value, shape)
        for name, value in vars(result).items()
        if value is not None and name != "diagnostics"
    }
    diagnostics = {name: _shaped(name, each, (count,)) for name, each in result.diagnostics.items()}
    fit = Estimates(terms, **given, diagnostics=diagnostics)  # type: ignore[arg-type]
    if (fit.lower is None) != (fit.upper is None):
        raise ValueError("the result has only one of lower and upper")
    if fit.se is None or fit.lower is not None:
        return fit
    lower, upper = wald_limits(given["estimate"], fit.se, design.level, fit.df)
    return replace(fit, lower=lower, upper=upper)


def _shaped(name: str, value: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    array = np.array(value, dtype=float)
    if array.shape != shape:
        raise ValueError(f"{name} should be (replicate{', term' * (len(shape) - 1)})")
    return array
