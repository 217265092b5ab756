"""A method: a fitting function, with what can be known about it before any data exist."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Annotated, Any, Literal, get_type_hints

from pydantic import AfterValidator, Field, TypeAdapter, ValidationError
from pydantic_core import PydanticCustomError

from simstudy.errors import InputError, suggest
from simstudy.estimators.complete_cases import by_size, on_complete_cases
from simstudy.estimators.design import Design, Model
from simstudy.estimators.estimates import TEST, Estimates
from simstudy.numerics.arrays import Floats

Options = Mapping[str, Any]
Requirement = Callable[[Model, Options], str | None]
InverseLink = Callable[[Options], Callable[[Floats], Floats]]

Variable = Annotated[str | list[str] | None, "variable"]
"""An option that is an expression in the data, or several. Its values come in ``Design.extra``."""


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
    """Call it like the function that it wraps: ``tsls(design, se="robust")``.

    Attributes
    ----------
    bootstrap, impute
        Whether the options of these names suit it.
    ragged
        The function honours ``Design.sizes``. Any other gets one batch for each size.
    censoring, offset, entry, random
        It takes a formula with these parts.
    sandwich
        Its fit has `Scores`, with or without leverages, so it takes the shared option ``se``.
    robust
        What ``se: robust`` then stands for.
    inverse_link
        From its options, the function that turns a linear predictor into a fitted value.
    revision
        Raised whenever its numbers change, so that stored results are not mixed with new ones.
    no_variance
        Says why the estimate has no finite variance in a model, if it has none.
    """

    function: Callable[..., Estimates]
    requirements: tuple[Requirement, ...]
    terms: Callable[[Model], tuple[str, ...]]
    censoring: bool
    bootstrap: bool = True
    impute: bool = True
    ragged: bool = False
    offset: bool = False
    entry: bool = False
    random: bool = False
    sandwich: Literal["scores", "leverage"] | None = None
    robust: Literal["hc0", "hc1"] = "hc1"
    inverse_link: InverseLink | None = None
    revision: int | None = None
    no_variance: Requirement | None = None

    def __call__(self, design: Design, **options: Any) -> Estimates:
        resamples = options.pop("bootstrap", 0) if self.bootstrap else 0
        imputations = options.pop("impute", 0) if self.impute else 0
        fit: Callable[[Design], Estimates] = partial(self._plain, options=options)
        if not self.ragged:
            fit = partial(by_size, fit=fit, terms=self.terms(design.model))
        return self._wrapped(design, fit, resamples, imputations)

    def _plain(self, design: Design, options: Options) -> Estimates:
        fit = self.function(design, **options)
        return fit if fit.variance is None else replace(fit, variance=None)

    def _wrapped(
        self, design: Design, fit: Callable[[Design], Estimates], resamples: int, imputations: int
    ) -> Estimates:
        """Deal with missing values first, so that the bootstrap resamples whole rows."""
        # Imported here to keep Numba and scikit-learn off the paths that only read options.
        if resamples:
            from simstudy.estimators.bootstrap import bootstrapped

            fit = partial(bootstrapped, fit=fit, resamples=resamples)
            fit = partial(by_size, fit=fit, terms=self.terms(design.model))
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

    @cached_property
    def variable_options(self) -> tuple[str, ...]:
        """The options whose values the caller must put in ``Design.extra``, under their names."""
        hints = _WRAPPER_TYPES | get_type_hints(self.function, include_extras=True)
        return tuple(name for name in self.defaults if hints[name] == Variable)

    def terms_for(self, model: Model, options: Options) -> tuple[str, ...]:
        """What it reports with these options: a hypothesis adds the term `TEST`."""
        terms = self.terms(model)
        return (*terms, TEST) if options.get("test") and TEST not in terms else terms

    def revision_for(self, options: Options) -> str | None:
        """What tells its numbers from those of an earlier version; None if they never changed."""
        parts = [f"{self.name} {self.revision}"] if self.revision else []
        if self.impute and options.get("impute"):
            parts.append("impute 2")
        return ", ".join(parts) or None

    def lacks_variance(self, model: Model, options: Options) -> str | None:
        """Why theory says that the estimate has no finite variance, if it does."""
        return self.no_variance(model, {**self.defaults, **options}) if self.no_variance else None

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
        if model.offset and not self.offset:
            unmet.append("cannot take an offset")
        if model.entry and not self.entry:
            unmet.append("cannot take entry times, as in Surv(start, stop, event)")
        if model.random and not self.random:
            unmet.append("cannot take random terms such as (1 | g); the method mixed can")
        if model.censored and self.impute and settings["impute"]:
            unmet.append("cannot impute in a model with a censored outcome")
        return [f"{self.name} {reason}" for reason in unmet if reason]


def method(
    *requirements: Requirement,
    terms: Callable[[Model], tuple[str, ...]] = lambda model: model.regressors,
    censoring: bool = False,
    **traits: Any,
) -> Callable[[Callable[..., Estimates]], Method]:
    """Declare ``function(design, *, option=default, ...)`` to be a method.

    Options are checked against their annotations. A requirement returns None, or what is wrong
    in words that follow the method's name. ``terms`` lists what the method will report.
    ``traits`` are the other attributes of `Method`.
    """
    return lambda function: Method(function, requirements, terms, censoring, **traits)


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
