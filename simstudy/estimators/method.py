"""A method: a fitting function with its options, requirements and traits."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from importlib import import_module
from typing import Any, Literal, get_args, get_type_hints

import numpy as np
from pydantic import TypeAdapter, ValidationError, ValidatorFunctionWrapHandler, WrapValidator
from pydantic_core import PydanticCustomError

from simstudy.errors import InputError, suggest
from simstudy.estimators.complete_cases import by_size, on_rows_used
from simstudy.inference import checks
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import TEST, Estimates
from simstudy.inference.options import (
    DF_WORDS,
    RESAMPLING,
    TYPES,
    InferencePlan,
    Options,
    Traits,
    Variable,
    listed,
)
from simstudy.inference.options import REVISION as IMPUTATION_REVISION
from simstudy.inference.penalty_options import (
    NO_ERRORS,
    PENALTY_DEFAULTS,
    PENALTY_TYPES,
    penalty_problems,
)
from simstudy.numerics.arrays import Floats


def should_be(description: str) -> WrapValidator:
    """A validator with one message for a union, and not a complaint about its first form."""

    def validate(value: object, handler: ValidatorFunctionWrapHandler) -> object:
        try:
            return handler(value)
        except ValidationError:
            raise PydanticCustomError("form", "should be {form}", {"form": description}) from None

    return WrapValidator(validate)


__all__ = ["RESAMPLING", "Method", "Options", "Requirement", "Variable", "method"]

Requirement = Callable[[Model, Options], str | None]
InverseLink = Callable[[Options], Callable[[Floats], Floats]]
Separation = Callable[[Design, Options], Floats] | Literal["risk sets"]

_PLAIN = InferencePlan()
_GLMM = 'R\'s lme4, as method: "lme4::glmer" with a family,'


@dataclass(frozen=True)
class Method(Traits):
    """A fitting function with its options and traits, called as ``tsls(design, se="robust")``.

    The function's keyword arguments are its own options. Its `Traits` add the shared ones, which
    are applied around it. An own option hides a shared one of the same name, except that the
    values of an own ``se`` join the sandwiches. The options that alter the data, other than the
    wild bootstrap, are applied around all of an estimator's steps, by `simstudy.fitting`.

    Attributes
    ----------
    ragged
        The function honours ``Design.sizes``. Any other gets one batch for each size.
    censoring, offset, entry, random, labelled_outcome
        It takes a formula with these parts.
    takes_mu
        Its options ``mu`` and ``alternative`` state the hypothesis that it tests.
    planned
        The function takes the `InferencePlan` after the design, and applies ``se``, ``df`` and
        ``test``.
    optional_terms
        In place of ``terms``, if what it reports depends on its options.
    inverse_link
        From its options, the function that turns a linear predictor into a fitted value.
    separation
        Given if the finite terms are to be kept from a fit that fails with a `Divergence`. It is
        a function that gives each row's sign, as `estimators.separation` defines it, or
        ``"risk sets"`` for a likelihood that compares each event with the rows at risk.
    revision
        Raised whenever its numbers change, so that stored results are not mixed with new ones.
        It is a function of the model if only the numbers of some models have changed.
    no_variance
        Says why the estimate has no finite variance in a model, if it has none.
    penalty
        Given if it takes this option: the settings that a penalised fit needs beyond its options.
    """

    function: Callable[..., Estimates]
    requirements: tuple[Requirement, ...]
    terms: Callable[[Model], tuple[str, ...]]
    censoring: bool
    ragged: bool = False
    offset: bool = False
    entry: bool = False
    random: bool = False
    labelled_outcome: bool = False
    takes_mu: bool = False
    planned: bool = False
    optional_terms: Callable[[Model, Options], tuple[str, ...]] | None = None
    inverse_link: InverseLink | None = None
    separation: Separation | None = None
    revision: int | Callable[[Model], int | None] | None = None
    no_variance: Requirement | None = None
    penalty: Options | None = field(default=None, hash=False)
    is_penalised = False

    def __call__(self, design: Design, **options: Any) -> Estimates:
        if (chosen := self.for_options(options)) is not self:
            return chosen(design, **options)
        if not (options or design.row_data) and design.gaps is None:
            return self._fit(design, options, _PLAIN)
        own, shared = self._parted(options)
        plan = self._plan(own, shared, clustered=design.cluster is not None)
        fit = partial(self._fit, options=own, plan=plan)
        if self.linear and plan.is_wild:
            # Imported here, as below, to keep Numba off the paths that only read options.
            from simstudy.inference.bootstrap import in_parts

            wild = partial(self.linear.wild, fit=fit, plan=plan)
            fit = partial(in_parts, fit=wild, copies=plan.bootstrap)
        terms = self._terms(design.model, own, absorbs=design.absorb is not None)
        return concluded(on_rows_used(design, fit, terms, self.is_penalised), plan)

    def for_options(self, options: Options) -> "Method":
        """The method itself or, if the options ask for a penalty, its penalised form."""
        if self.penalty is None or self.is_penalised:
            return self
        wanted = any(value and name.lower() == "penalty" for name, value in options.items())
        return self._penalised if wanted else self

    @cached_property
    def _penalised(self) -> "Method":
        traits: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        lost = dict.fromkeys(("sandwich", "linear", "separation"))
        traits |= lost | {"wald": False, "absorb": False}
        return _Penalised(**traits)

    def plan_for(self, options: Options) -> InferencePlan:
        return self._plan(*self._parted(options), clustered=bool(options.get("cluster")))

    def hypothesis(self, options: Options) -> dict[str, Any]:
        """The options that say what is tested, and how."""
        names = ("test", "permutations", *(("mu", "alternative") if self.takes_mu else ()))
        return {name: options[name] for name in names if options.get(name)}

    def _fit(self, design: Design, options: Options, plan: InferencePlan) -> Estimates:
        if design.sizes is not None and not self.ragged:
            terms = self._terms(design.model, options, absorbs=design.absorb is not None)
            return by_size(design, partial(self._fit, options=options, plan=plan), terms)
        if self.planned:
            return self.function(design, plan, **options)
        if plan.interval == "profile":
            from simstudy.inference.profile import by_offsets

            return with_inference(
                design, by_offsets(design, partial(self.function, **options)), plan
            )
        return with_inference(design, self.function(design, **options), plan)

    def _parted(self, options: Options) -> tuple[dict[str, Any], dict[str, Any]]:
        """The options split into the method's own and the shared ones."""
        shared = {name: value for name, value in options.items() if name in self.shared_options}
        if shared.get("se") in self.own_errors:
            del shared["se"]
        return {name: value for name, value in options.items() if name not in shared}, shared

    def _plan(self, own: Options, shared: Options, *, clustered: bool) -> InferencePlan:
        return self.plan({**shared, "se": "classical"} if "se" in own else shared, clustered)

    def _terms(self, model: Model, options: Options, *, absorbs: bool) -> tuple[str, ...]:
        model = model.without_intercept() if absorbs and self.absorb else model
        if self.optional_terms:
            return self.optional_terms(model, {**self.defaults, **options})
        return self.terms(model)

    def takes_any_outcome(self, options: Options) -> bool:
        probe = np.array([-1.0, 2.0])
        link = self.inverse_link({**self.defaults, **options}) if self.inverse_link else np.array
        with np.errstate(all="ignore"):
            return bool((link(probe) == probe).all())

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    @cached_property
    def own_options(self) -> dict[str, Any]:
        """The default of each own option; `inspect.Parameter.empty` if it must be given."""
        _, *options = inspect.signature(self.function).parameters.values()
        return {option.name: option.default for option in options[self.planned :]}

    @cached_property
    def shared_options(self) -> dict[str, Any]:
        hidden = self.own_options.keys() - {"se"}
        return {name: v for name, v in self.suitable_options().items() if name not in hidden}

    @cached_property
    def defaults(self) -> dict[str, Any]:
        """The default of each of its options."""
        penalty = {} if self.penalty is None else {"penalty": None}
        return self.own_options | self.shared_options | penalty

    @cached_property
    def _own_hints(self) -> dict[str, Any]:
        return get_type_hints(self.function, include_extras=True)

    @cached_property
    def own_errors(self) -> tuple[str, ...]:
        return tuple(kind for kind in get_args(self._own_hints.get("se")) if kind != "classical")

    @cached_property
    def _hints(self) -> dict[str, Any]:
        hints = TYPES | PENALTY_TYPES | self._own_hints
        if self.sandwich:
            own = get_args(self._own_hints.get("se")) or ("classical",)
            hints["se"] = Literal[own + self.sandwiches]
        return {name: hints[name] for name in self.defaults}

    @cached_property
    def _adapters(self) -> dict[str, TypeAdapter[Any]]:
        """The options' validators, made when first needed since each takes a millisecond."""
        return {}

    @cached_property
    def variable_options(self) -> tuple[str, ...]:
        """The options that are always expressions in the data."""
        return tuple(name for name, hint in self._hints.items() if hint == Variable)

    def expressions(self, options: Options) -> dict[str, list[str]]:
        """The texts whose values the caller must put in the `Design`, by option."""
        names = list(self.variable_options)
        if "df" in self.shared_options and isinstance(df := options.get("df"), str):
            names += [] if df in DF_WORDS else ["df"]
        return {name: listed(options[name]) for name in names if options.get(name)}

    def without_defaults(self, options: Options) -> dict[str, Any]:
        """The options that differ from their defaults, so that spelling one out is no change."""
        usual = dict(self.defaults)
        if self.sandwich and not options.get("cluster"):
            usual["se"] = self.own_options.get("se", "classical")
        return {name: v for name, v in options.items() if name not in usual or v != usual[name]}

    def terms_for(self, model: Model, options: Options) -> tuple[str, ...]:
        """What it reports with these options: a hypothesis adds the term `TEST`."""
        terms = self._terms(model, options, absorbs=bool(options.get("absorb")))
        return (*terms, TEST) if options.get("test") and TEST not in terms else terms

    def revision_for(self, model: Model | None, options: Options) -> str | None:
        """What tells its numbers from those of an earlier version; None if they never changed."""
        revision = self.revision
        if callable(revision):
            revision = revision(model) if model else None
        parts = [f"{self.name} {revision}"] if revision else []
        if self.impute and options.get("impute"):
            parts.append(f"impute {IMPUTATION_REVISION}")
        return ", ".join(parts) or None

    def lacks_variance(self, model: Model, options: Options) -> str | None:
        """Why theory says that the estimate has no finite variance, if it does."""
        return self.no_variance(model, {**self.defaults, **options}) if self.no_variance else None

    def read_option(self, name: str, value: Any) -> Any:
        """``value`` as the option's declared type, or an `InputError` that says why not."""
        if name not in self.defaults:
            is_shared = name in TYPES or name == "se"
            hint = ", which does not suit it" if is_shared else suggest(name, self.defaults)
            if name in PENALTY_TYPES and self.penalty is not None:
                hint = " without a penalty, such as penalty: lasso"
            raise InputError(f"{self.name} has no option '{name}'{hint}")
        if name not in self._adapters:
            self._adapters[name] = TypeAdapter(self._hints[name])
        try:
            return self._adapters[name].validate_python(value)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].replace("Input should", "should")
            raise InputError(f"option '{name}' {cause}, not {value!r}") from None

    def problems(self, model: Model, options: Options) -> list[str]:
        """Every reason why this method cannot fit ``model`` with these options."""
        settings = {**self.defaults, **options}
        unset = [name for name, value in settings.items() if value is inspect.Parameter.empty]
        if unset:
            return [f"{self.name} needs the option '{name}'" for name in unset]
        reasons = [requirement(model, settings) for requirement in self.requirements]
        if settings.get("firth") and settings.get("interval") == "profile":
            reasons.append("has no profile interval with Firth's correction")
        if model.censored and not self.censoring:
            reasons.append("cannot take a censored outcome")
        if model.offset and not self.offset:
            reasons.append("cannot take an offset")
        if model.entry and not self.entry:
            reasons.append("cannot take entry times, as in Surv(start, stop, event)")
        if model.random and not self.random:
            other = 'R\'s method "coxme::coxme"' if model.censored else _GLMM
            if not model.censored and self.takes_any_outcome(options):
                other = "the method mixed"
            reasons.append(f"cannot take random terms such as (1 | g); {other} can")
        # The hazard models take only a time and an event, which serve as predictors.
        if model.censored and not self.entry and self.impute and settings["impute"]:
            reasons.append("cannot impute in a model with a censored outcome")
        own, shared = self._parted(options)
        if self.penalty is not None:
            reasons += penalty_problems(model, options, self.plan_for(options))
        if self.is_penalised:  # Folds have a use for clusters too.
            shared.pop("cluster", None)
        if shared and not any(reasons):
            plan = self._plan(own, shared, clustered=bool(shared.get("cluster")))
            terms = self._terms(model, own, absorbs=bool(shared.get("absorb")))
            variables = {name: own[name] for name in self.variable_options if name in own}
            reasons += checks.unmet(self, plan, model, terms, variables | shared)
            if self.takes_mu and own.get("mu") and plan.permutations:
                reasons.append("cannot take mu with permutations, which test for no effect at all")
        return [f"{self.name} {reason}" for reason in reasons if reason]


class _Penalised(Method):
    is_penalised = True

    @cached_property
    def defaults(self) -> dict[str, Any]:
        return self.own_options | self.shared_options | PENALTY_DEFAULTS

    def read_option(self, name: str, value: Any) -> Any:
        if name in ("se", "df", "lags", "test", "multipliers", "restricted"):
            raise InputError(f"{self.name} takes no '{name}' with a penalty, {NO_ERRORS}")
        if name == "absorb":
            raise InputError(f"{self.name} cannot absorb effects with a penalty; write C(g)")
        return super().read_option(name, value)

    def _fit(self, design: Design, options: Options, plan: InferencePlan) -> Estimates:
        # It builds on the families of methods, so it is found by name, as they are.
        penalised = import_module("simstudy.estimators.penalised.fit").penalised
        settings = {**self.defaults, **(self.penalty or {}), **options}
        return penalised(design, self.terms(design.model), settings)


def with_inference(design: Design, fit: Estimates, plan: InferencePlan) -> Estimates:
    """``fit`` with the ``se``, ``df`` and ``test`` of the plan, and without its `Variance`."""
    if plan.test or (plan.needs_errors and (plan.se != "classical" or plan.df is not None)):
        from simstudy.inference.wald import as_planned

        fit = as_planned(design, _with_df(fit), plan)
    return _with_df(fit if fit.variance is None else replace(fit, variance=None))


def concluded(fit: Estimates, plan: InferencePlan) -> Estimates:
    """The fit with the hypothesis's p-value for every term, unless resampling is to give it."""
    if not plan.test or plan.resamples_rows or plan.permutations:
        return fit
    from simstudy.inference.wald import with_one_p_value

    return with_one_p_value(fit)


def _with_df(fit: Estimates) -> Estimates:
    """The fit with infinite degrees of freedom, if it has a standard error and none."""
    if fit.se is None or fit.df is not None:
        return fit
    return replace(fit, df=np.full(fit.se.shape, np.inf))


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


def few_spare_instruments(model: Model, options: Options) -> str | None:
    """For ``no_variance``: why a two-stage estimate has none.

    Each spare instrument gives a moment.
    """
    spare = len(model.instruments) - len(model.endogenous)
    if spare >= 2:
        return None
    if spare == 1:
        return "with one instrument to spare it has no finite variance"
    return "with no instrument to spare it has no finite mean or variance"
