"""OLS, TSLS, LIML and Fuller's estimator, which are the k-class at different κ."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simstudy.estimators.design import Design, Model, without_instruments
from simstudy.estimators.estimates import Estimates
from simstudy.estimators.inference.options import Linear
from simstudy.estimators.linear.cluster_sums import pairs_by_cluster_sums
from simstudy.estimators.linear.factor import factorise
from simstudy.estimators.linear.k_class import fixed_kappa, k_class, liml_kappa
from simstudy.estimators.linear.rows import k_class_variance
from simstudy.estimators.linear.transform import free_rows, transformed
from simstudy.estimators.linear.two_step import with_two_step_errors
from simstudy.estimators.linear.wild import wild_bootstrap, wild_least_squares
from simstudy.estimators.method import Options, few_spare_instruments, identified, method
from simstudy.numerics.arrays import Floats

_LINEAR: dict[str, Any] = {
    "ragged": True,
    "weights": True,
    "absorb": True,
    "sandwich": "leverage",
    "inverse_link": lambda options: np.asarray,
}
INSTRUMENTED: dict[str, Any] = _LINEAR | {"linear": Linear(wild_bootstrap), "permutations": False}
"""The traits of a linear method with instruments."""


def no_moments(model: Model, options: Options) -> str:
    return "it has no finite mean or variance, however many the instruments"


def _unless_modified(model: Model, options: Options) -> str | None:
    return None if options["alpha"] else no_moments(model, options)


@method(**_LINEAR, linear=Linear(wild_least_squares, pairs_by_cluster_sums))
def ols(design: Design) -> Estimates:
    """Ordinary least squares. It ignores any instruments."""
    design = transformed(without_instruments(design))
    return _with_variance(design, design.shared(fixed_kappa, 0.0), 0.0)


@method(identified, **INSTRUMENTED, no_variance=few_spare_instruments)
def tsls(
    design: Design, *, se: Literal["classical", "murphy_topel", "naive"] = "classical"
) -> Estimates:
    """Two-stage least squares."""
    data = transformed(design)
    fit = data.shared(fixed_kappa, 1.0)
    if se != "classical":
        return with_two_step_errors(design, fit, naive=se == "naive")
    return _with_variance(data, fit, 1.0)


@method(identified, **INSTRUMENTED, no_variance=no_moments)
def liml(design: Design) -> Estimates:
    """Limited-information maximum likelihood."""
    design = transformed(design)
    kappa = design.shared(liml_kappa)
    return _with_variance(design, k_class(design, kappa), kappa)


@method(identified, **INSTRUMENTED, no_variance=_unless_modified)
def fuller(
    design: Design, *, alpha: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 1.0
) -> Estimates:
    """Fuller's (1977) modification of LIML, which has finite moments.

    κ is LIML's minus α / (n − L), where L counts the exogenous columns and the instruments.
    """
    design = transformed(design)
    df = np.maximum(free_rows(design) - design.shared(factorise).predictors, 1)
    kappa = design.shared(liml_kappa) - alpha / df
    return _with_variance(design, k_class(design, kappa), kappa)


def _with_variance(design: Design, fit: Estimates, kappa: Floats | float) -> Estimates:
    return replace(fit, variance=k_class_variance(design, fit, kappa))
