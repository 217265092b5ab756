"""Generalised linear models: their families and links, checks, starting values and methods."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.special import expit, gammaln, logit, ndtr, ndtri

from simstudy.estimators.columns import (
    Failures,
    column,
    in_any_row,
    not_finite,
    regressors,
    standard_errors,
    unusable_offset_or_entry,
    usable,
    values_or,
)
from simstudy.estimators.method import Options, method
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import Divergence, Estimates, Scores, Variance, wald
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.glm import GlmData, GlmSolution, fit_glm
from simstudy.numerics.newton import (
    CONVERGED,
    DIVERGED,
    UNFINISHED,
    UNSTARTED,
    coordinates,
    weighted_sums,
)

FamilyName = Literal[
    "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "quasibinomial", "quasipoisson"
]
LinkName = Literal["identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt"]


class Link(NamedTuple):
    """A link function and its inverse."""

    of_mean: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


class Family(NamedTuple):
    """A GLM's family. Its first link is the default; ``outcomes`` says what ``allows`` tests."""

    likelihood: str
    links: tuple[str, ...]
    outcomes: str
    allows: Callable[[Floats], Booleans]
    has_dispersion: bool = False


LINKS = {
    "identity": Link(np.positive, np.positive),
    "log": Link(np.log, np.exp),
    "logit": Link(logit, expit),
    "probit": Link(ndtri, ndtr),
    "cloglog": Link(lambda p: np.log(-np.log1p(-p)), lambda eta: -np.expm1(-np.exp(eta))),
    "cauchit": Link(lambda p: np.tan(np.pi * (p - 0.5)), lambda eta: np.arctan2(1, -eta) / np.pi),
    "inverse": Link(np.reciprocal, np.reciprocal),
    "sqrt": Link(np.sqrt, np.square),
}

FAMILIES = {
    "gaussian": Family(
        "gaussian", ("identity", "log", "inverse"), "finite", np.isfinite, has_dispersion=True
    ),
    "binomial": Family(
        "binomial",
        ("logit", "probit", "cloglog", "cauchit", "log", "identity"),
        "0, 1 or a proportion",
        lambda y: (y >= 0) & (y <= 1),
    ),
    "poisson": Family("poisson", ("log", "identity", "sqrt"), "zero or more", lambda y: y >= 0),
    "negative_binomial": Family(
        "negative_binomial",
        ("log", "identity", "sqrt"),
        "a count",
        lambda y: (y >= 0) & (y == np.floor(y)),
    ),
    "gamma": Family(
        "gamma", ("inverse", "log", "identity"), "positive", lambda y: y > 0, has_dispersion=True
    ),
}
FAMILIES |= {
    f"quasi{name}": FAMILIES[name]._replace(has_dispersion=True) for name in ("binomial", "poisson")
}


def link_of(family: str, link: str | None) -> str:
    return link or FAMILIES[family].links[0]


# The overdispersion times the mean, below which a negative binomial is the Poisson model.
_NEGLIGIBLE = 1e-6


class GlmFit(NamedTuple):
    """A GLM's solution for a batch, with its diagnostics and failures."""

    fit: GlmSolution
    diagnostics: dict[str, Floats]
    failures: Failures


@np.errstate(all="ignore")
def fitted(design: Design, family: str, link: str, firth: bool, observed: bool) -> GlmFit:
    """The maximum-likelihood fit of a family and a link. Use ``design.shared``."""
    columns, (name,) = design.shared(regressors), design.model.outcome
    sample = GlmData(
        columns.basis,
        column(design, -1),
        values_or(design, design.weights, 1.0),
        values_or(design, design.offset, 0.0),
        design.counts,
    )
    total = weighted_sums(np.ones((1, design.n)), sample.weights, sample.sizes)
    mean = weighted_sums(sample.response, sample.weights, sample.sizes) / total
    is_extreme = (mean == 0) & (family != "gaussian") | (mean == 1) & (family == "binomial")
    failures = {
        **columns.failures,
        **unusable_offset_or_entry(design),
        not_finite(name): ~np.isfinite(mean),
        f"outcome '{name}' is not {FAMILIES[family].outcomes}": in_any_row(
            design, ~FAMILIES[family].allows(sample.response)
        ),
        f"outcome '{name}' is constant": is_extreme & (not firth),
    }
    mean = np.where(is_extreme, np.abs(mean - 0.5 / (total + 1)), mean)
    start = coordinates(
        sample.basis, LINKS[link].of_mean(mean)[:, None] - sample.offset, sample.sizes
    )
    units = total / design.counts * _typical_information(family, sample, mean, total)
    wanted, diagnostics = usable(design, failures), {}
    first = "poisson" if family == "negative_binomial" else family
    fit = fit_glm(
        first, link, sample, start, units=units, wanted=wanted, firth=firth, observed=observed
    )
    if family == "negative_binomial":
        diagnostics = _overdisperse(fit, link, sample, units)
    return GlmFit(fit, diagnostics, failures | _unconverged(family, link, name, fit))


def _typical_information(family: str, sample: GlmData, mean: Floats, total: Floats) -> Floats:
    """The scale of one row's log-likelihood, where that follows the outcome's units."""
    if family == "gaussian":
        squares = (sample.response - mean[:, None]) ** 2
        return weighted_sums(squares, sample.weights, sample.sizes) / total + 1e-8 * mean**2
    return mean if family in ("poisson", "negative_binomial") else np.ones_like(mean)


def _overdisperse(fit: GlmSolution, link: str, sample: GlmData, units: Floats) -> dict[str, Floats]:
    """Turn a Poisson fit into the negative binomial one, where counts vary more than it says."""

    def summed(values: Floats) -> Floats:
        return weighted_sums(values, sample.weights, sample.sizes)

    y, mean = sample.response, LINKS[link].inverse(fit.predictor)
    excess = summed((y - mean) ** 2 - y)
    inside = (fit.status == CONVERGED) & (excess > _NEGLIGIBLE * summed(mean))
    start = np.column_stack([fit.theta, np.log(excess / summed(mean**2))])
    wider = fit_glm("negative_binomial", link, sample, start, units=units, wanted=inside)
    # The Poisson fit has ruled out separation, so a slow last approach is only rounding error.
    wider.status[wider.status == DIVERGED] = CONVERGED
    for values, others in zip(fit, wider._replace(theta=wider.theta[:, :-1]), strict=True):
        values[inside] = others[inside]
    return {
        "theta": np.where(inside, np.exp(-wider.theta[:, -1]), np.inf),
        "boundary": 1.0 - inside,
        "log_likelihood": fit.totals[:, 2] - summed(gammaln(y + 1)),
    }


def _unconverged(family: str, link: str, name: str, fit: GlmSolution) -> Failures:
    diverged, unfinished = fit.status == DIVERGED, fit.status == UNFINISHED
    failures = {f"no valid starting values were found for '{name}'": fit.status == UNSTARTED}
    is_bounded = link in ("identity", "sqrt") or (family, link) == ("binomial", "log")
    if is_bounded and family != "gaussian":
        edge = f"the model for '{name}' did not converge: a fitted mean is at the edge of its range"
        return failures | {Divergence(edge): diverged | unfinished}
    return failures | {
        Divergence(f"separation: the model predicts '{name}' perfectly in some rows"): diverged,
        Divergence(f"the model for '{name}' did not converge"): unfinished,
    }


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
    **dict.fromkeys(("ragged", "offset", "weights", "profile"), True),
    "sandwich": "leverage",
    "robust": "hc0",
    "clustered": "cr0",
    "inverse_link": _inverse_link,
    "separation": _signs,
}


@method(_suitable_link, **_TRAITS, penalty={})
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


@method(**_TRAITS, penalty={"family": "binomial", "is_binary": True})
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
    design: Design, model: GlmFit, dispersion: Floats | float = 1.0, df: Floats | float = np.inf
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
        variance=Variance(lambda: covariance, scores, deviance=fit.totals[:, 0]),
        failures=model.failures,
    )
