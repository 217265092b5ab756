"""The generalised linear model, and logistic regression as a case of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from simstudy.estimators.columns import column, in_any_row, regressors, standard_errors
from simstudy.estimators.design import Design, Model
from simstudy.estimators.estimates import Estimates, Scores, Variance, wald
from simstudy.estimators.glm.families import FAMILIES, LINKS, FamilyName, LinkName, link_of
from simstudy.estimators.glm.fits import Fitted, fitted
from simstudy.estimators.method import Options, method
from simstudy.numerics.arrays import Floats


def _inverse_link(options: Options) -> Callable[[Floats], Floats]:
    return LINKS[link_of(options.get("family", "binomial"), options["link"])].inverse


def _signs(design: Design, options: Options) -> Floats:
    """Towards which infinity each row's linear predictor may go, or 0."""
    y, family = design.outcome, options.get("family", "binomial")
    if options.get("firth"):  # Its estimates are finite.
        return np.zeros(y.shape)
    link = link_of(family, options["link"])
    if FAMILIES[family].likelihood == "binomial" and link not in ("log", "identity"):
        return 1.0 * (y == 1) - (y == 0)
    return -1.0 * ((y == 0) & (link == "log"))


def _suitable_link(model: Model, options: Options) -> str | None:
    family, links = options["family"], FAMILIES[options["family"]].links
    link = link_of(family, options["link"])
    if link not in links:
        return f"has no {link} link for the {family} family, which takes {', '.join(links)}"
    if options["firth"] and (family, link) not in (("binomial", "logit"), ("poisson", "log")):
        return "has Firth's correction only for binomial with the logit link, and poisson with log"
    return None


_TRAITS: dict[str, Any] = {
    **dict.fromkeys(("ragged", "offset", "weights"), True),
    "sandwich": "leverage",
    "robust": "hc0",
    "clustered": "cr0",
    "inverse_link": _inverse_link,
    "separation": _signs,
}


@method(_suitable_link, **_TRAITS)
def glm(
    design: Design,
    *,
    family: FamilyName = "gaussian",
    link: LinkName | None = None,
    firth: bool = False,
) -> Estimates:
    """Generalised linear model by maximum likelihood. It ignores any instruments.

    As in R, standard errors come from the expected information. The Gaussian, gamma and quasi
    families multiply it by Pearson's estimate of the dispersion, and use Student's t on n − k.

    Returns
    -------
    Estimates
        With the diagnostic ``deviance``, and any ``dispersion``. The negative binomial has
        ``theta``, ``log_likelihood``, and ``boundary``, which is 1 where it is the Poisson fit.
    """
    model = design.shared(fitted, FAMILIES[family].likelihood, link_of(family, link), firth, False)
    deviance, pearson, _ = model.fit.totals.T
    diagnostics = {"deviance": deviance, **model.diagnostics}
    if not FAMILIES[family].has_dispersion:
        return replace(_report(design, model), diagnostics=diagnostics)
    df = np.maximum(design.counts - len(design.model.regressors), 1.0)
    diagnostics["dispersion"] = dispersion = pearson / df
    fit = _report(design, model, dispersion[:, None, None], df[:, None])
    return replace(fit, diagnostics=diagnostics)


@method(**_TRAITS)
def logistic(design: Design, *, link: Literal["logit", "probit"] = "logit") -> Estimates:
    """Logistic or probit regression by maximum likelihood. It ignores any instruments.

    Standard errors come from the observed information, which for the logit is the expected one.
    """
    fit = _report(design, design.shared(fitted, "binomial", link, False, link == "probit"))
    y, (name,) = column(design, -1), design.model.outcome
    is_other = in_any_row(design, np.isfinite(y) & (y != 0) & (y != 1))
    failures = {f"outcome '{name}' is not binary (0 or 1)": is_other, **fit.failures}
    return replace(fit, failures=failures)


@np.errstate(all="ignore")
def _report(
    design: Design, model: Fitted, dispersion: Floats | float = 1.0, df: Floats | float = np.inf
) -> Estimates:
    columns, fit = design.shared(regressors), model.fit
    covariance = dispersion * columns.covariance(fit.covariance)

    def scores() -> Scores:
        root = np.sqrt(fit.weight)
        residuals = np.divide(fit.score, root, out=np.zeros_like(root), where=root > 0)
        return Scores(columns.to_terms @ fit.covariance, columns.basis * root[:, None], residuals)

    return wald(
        design.model.regressors,
        columns.estimate(fit.theta),
        standard_errors(covariance),
        design.level,
        df,
        variance=Variance(lambda: covariance, scores),
        failures=model.failures,
    )
