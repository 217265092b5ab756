"""What each family and link takes and means, apart from its likelihood."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

from simstudy.numerics.arrays import Booleans, Floats

FamilyName = Literal[
    "gaussian", "binomial", "poisson", "negative_binomial", "gamma", "quasibinomial", "quasipoisson"
]
LinkName = Literal["identity", "log", "logit", "probit", "cloglog", "cauchit", "inverse", "sqrt"]


class Link(NamedTuple):
    of_mean: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]


class Family(NamedTuple):
    """The first of ``links`` is the default. ``outcomes`` says in words what ``allows`` tests."""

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
