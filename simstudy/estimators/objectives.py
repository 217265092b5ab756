"""The options of an estimator that is written as a likelihood, a loss or equations."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field

from simstudy.errors import InputError
from simstudy.estimators.method import Method, Options
from simstudy.inference.design import Design
from simstudy.inference.estimates import Estimates
from simstudy.inference.options import TYPES, InferencePlan

Weighting = Literal["two_step", "one_step", "iterated", "continuous"]


def log_likelihood(design: Design) -> Estimates:
    raise TypeError("it only declares options")


def loss(design: Design) -> Estimates:
    raise TypeError("it only declares options")


def equations(design: Design, *, weighting: Weighting = "two_step") -> Estimates:
    raise TypeError("it only declares options")


def posterior(
    design: Design, *, draws: Annotated[int, Field(ge=100, le=20_000)] = 1000
) -> Estimates:
    raise TypeError("it only declares options")


def latent(
    design: Design, *, points: Annotated[int, Field(ge=1, le=100)] | None = None
) -> Estimates:
    raise TypeError("it only declares options")


class _Posterior(Method):
    def read_option(self, name: str, value: Any) -> Any:
        if name not in self.defaults and (name in TYPES or name == "se"):
            raise InputError(
                f"a model with a log_prior takes no '{name}': its SD, interval and p-value are "
                "those of the posterior"
            )
        return super().read_option(name, value)


class _WithoutInformation(Method):
    """Its curvature is no precision, so its standard errors are always a sandwich."""

    def plan(self, options: Options, clustered: bool) -> InferencePlan:
        return super().plan({**options, "se": options.get("se") or "robust"}, clustered)

    def read_option(self, name: str, value: Any) -> Any:
        if (name, value) == ("se", "classical"):
            raise InputError("only a log_likelihood has classical standard errors; leave out se")
        return super().read_option(name, value)

    @cached_property
    def _hints(self) -> dict[str, Any]:
        return super()._hints | {"se": Literal[self.sandwiches]}


OBJECTIVES: dict[str, Method] = {
    function.__name__: kind(
        function,
        (),
        lambda model: model.regressors,
        censoring=False,
        weights=True,
        sandwich="scores",
        robust="hc0",
        clustered="cr0",
        profile=function is log_likelihood,
    )
    for function, kind in (
        (log_likelihood, Method),
        (loss, _WithoutInformation),
        (equations, _WithoutInformation),
    )
}
OBJECTIVES["latent"] = replace(OBJECTIVES["log_likelihood"], function=latent, profile=False)
OBJECTIVES["posterior"] = _Posterior(
    posterior,
    (),
    lambda model: model.regressors,
    censoring=False,
    weights=True,
    wald=False,
    bootstrap=False,
    permutations=False,
)
