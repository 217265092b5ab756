"""A method: a fitting function, with what can be known about it before any data exist."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated, Any, get_type_hints

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError
from pydantic_core import PydanticCustomError

from simstudy.errors import InputError, suggest
from simstudy.estimators.complete_cases import on_complete_cases
from simstudy.estimators.design import Design, Model
from simstudy.estimators.estimates import Estimates

Options = Mapping[str, Any]
Requirement = Callable[[Model, Options], str | None]


def _none_or_several(count: int) -> int:
    if count == 1:
        raise PydanticCustomError("count", "should be a count of at least 2, or 0 for none")
    return count


# Options that wrap any suitable method: the number of resamples, and of imputations.
_WRAPPER_TYPES: dict[str, Any] = {
    "bootstrap": Annotated[int, Field(ge=0, le=100_000), AfterValidator(_none_or_several)],
    "impute": Annotated[int, Field(ge=0, le=1000), AfterValidator(_none_or_several)],
}


@dataclass(frozen=True)
class Method:
    """Call it like the function that it wraps: ``tsls(design, se="robust")``."""

    function: Callable[..., Estimates]
    requirements: tuple[Requirement, ...]
    terms: Callable[[Model], tuple[str, ...]]
    censoring: bool
    bootstrap: bool = True
    impute: bool = True

    def __call__(self, design: Design, **options: Any) -> Estimates:
        resamples = options.pop("bootstrap", 0) if self.bootstrap else 0
        imputations = options.pop("impute", 0) if self.impute else 0
        if not resamples and design.source is None:
            return self.function(design, **options)
        return self._wrapped(design, partial(self.function, **options), resamples, imputations)

    def _wrapped(
        self, design: Design, fit: Callable[[Design], Estimates], resamples: int, imputations: int
    ) -> Estimates:
        """Deal with missing values first, so that the bootstrap resamples whole rows."""
        # Imported here to keep Numba and scikit-learn off the paths that only read options.
        if resamples:
            from simstudy.estimators.bootstrap import bootstrapped

            fit = partial(bootstrapped, fit=fit, resamples=resamples)
        if design.source is None:
            return fit(design)
        if imputations:
            from simstudy.estimators.imputation import pooled_over_imputations

            return pooled_over_imputations(design, fit, self.terms(design.model), imputations)
        return on_complete_cases(design, fit, self.terms(design.model))

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """Each option's default, which is `inspect.Parameter.empty` if it must be given."""
        _, *options = inspect.signature(self.function).parameters.values()
        wrappers = {name: 0 for name in _WRAPPER_TYPES if getattr(self, name)}
        return {option.name: option.default for option in options} | wrappers

    @cached_property
    def option_types(self) -> dict[str, TypeAdapter[Any]]:
        hints = _WRAPPER_TYPES | get_type_hints(self.function, include_extras=True)
        return {name: TypeAdapter(hints[name]) for name in self.defaults}

    def read_option(self, name: str, value: Any) -> Any:
        """``value`` as the option's declared type, or an `InputError` that says why not."""
        if name not in self.defaults:
            hint = suggest(name, self.defaults) if self.defaults else "; it takes none"
            raise InputError(f"{self.name} has no option '{name}'{hint}")
        try:
            return self.option_types[name].validate_python(value)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].replace("Input should", "should")
            raise InputError(f"option '{name}' {cause}, not {value!r}") from None

    def problems(self, model: Model, options: Options) -> list[str]:
        """Every reason why this method cannot fit ``model`` with these options."""
        settings = {**self.defaults, **options}
        unset = [name for name, value in settings.items() if value is inspect.Parameter.empty]
        if unset:
            return [f"{self.name} needs the option '{name}'" for name in unset]
        unmet = [requirement(model, settings) for requirement in self.requirements]
        if model.censored and not self.censoring:
            unmet.append("cannot take a censored outcome")
        if model.censored and self.impute and settings["impute"]:
            unmet.append("cannot impute in a model with a censored outcome")
        return [f"{self.name} {reason}" for reason in unmet if reason]


def method(
    *requirements: Requirement,
    terms: Callable[[Model], tuple[str, ...]] = lambda model: model.regressors,
    censoring: bool = False,
    bootstrap: bool = True,
    impute: bool = True,
) -> Callable[[Callable[..., Estimates]], Method]:
    """Declare ``function(design, *, option=default, ...)`` to be a method.

    Options are checked against their annotations. A requirement returns None, or what is wrong
    in words that follow the method's name. ``terms`` lists what the method will report.
    ``bootstrap`` and ``impute`` say whether the options of those names suit it.
    """
    return lambda function: Method(function, requirements, terms, censoring, bootstrap, impute)


def identified(model: Model, options: Options) -> str | None:
    """Require an endogenous regressor, and at least one instrument for each."""
    if not model.endogenous:
        return "needs instruments, written as in Y ~ C + [X ~ Z]"
    if len(model.instruments) < len(model.endogenous):
        return (
            f"needs an instrument for each endogenous regressor ({', '.join(model.endogenous)}), "
            f"but has {', '.join(model.instruments) or 'none'}"
        )
    return None


def one_endogenous(model: Model, options: Options) -> str | None:
    if len(model.endogenous) > 1:
        return f"takes one endogenous regressor, not {', '.join(model.endogenous)}"
    return None


def one_instrument(model: Model, options: Options) -> str | None:
    if len(model.instruments) > 1:
        return f"takes one instrument, not {', '.join(model.instruments)}"
    return None


def endogenous_terms(model: Model) -> tuple[str, ...]:
    return model.endogenous
