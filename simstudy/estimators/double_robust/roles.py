"""Find the exposure, its effect modifiers and the instrument among a model's columns."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from simstudy.estimators.design import Model
from simstudy.estimators.method import Options


class Products(NamedTuple):
    """Columns that are one base column and its products with covariates, as in X + X:V.

    ``base`` is a position among those columns, and ``covariates`` among the exogenous ones.
    """

    base: int
    covariates: tuple[int, ...]


@lru_cache(maxsize=256)
def as_products(names: Sequence[str], exogenous: Sequence[str]) -> Products | None:
    for position, base in enumerate(names):
        products = {_factors(f"{base}:{name}"): index for index, name in enumerate(exogenous)}
        others = [_factors(name) for name in names if name != base]
        if all(other in products for other in others):
            return Products(position, tuple(products[other] for other in others))
    return None


def _factors(name: str) -> tuple[str, ...]:
    return tuple(sorted(name.split(":")))


def one_binary_instrument(model: Model, options: Options) -> str | None:
    """The methods form the instrument's products with covariates themselves, so these may stand."""
    if not model.endogenous or not model.instruments:
        return "needs an instrument, written as in Y ~ C + [X ~ Z]"
    if not model.exogenous:
        return "needs an intercept or a covariate for its working models"
    if as_products(model.instruments, model.exogenous) is None:
        return f"takes one binary instrument, not {', '.join(model.instruments)}"
    return None


def one_exposure(model: Model, options: Options) -> str | None:
    if model.endogenous and as_products(model.endogenous, model.exogenous) is None:
        return (
            "takes one exposure and its products with covariates, as in Y ~ V + [X + X:V ~ Z], "
            f"not {', '.join(model.endogenous)}"
        )
    return None


def ratio_without_covariates(model: Model, options: Options) -> str | None:
    if len(model.exogenous) > 1:
        return None
    return "without covariates it is Wald's ratio, which has no finite mean or variance"


def sandwich_needs_full_solve(model: Model, options: Options) -> str | None:
    if options["se"] == "sandwich" and options["passes"] is not None:
        return "has sandwich standard errors only for the full solve: leave out 'passes'"
    return None
