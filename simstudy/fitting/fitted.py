"""A method's fit, made again without empty or redundant columns where they made it fail."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.estimators.complete_cases import complete_rows, only_rows
from simstudy.estimators.design import Design
from simstudy.estimators.estimates import QUANTITIES, Estimates, any_of, gather
from simstudy.estimators.method import Method
from simstudy.numerics.arrays import Booleans, Floats, Integers


class Refit(NamedTuple):
    """Of the replicates at ``positions``, which lack the same columns.

    ``ties`` is (replicate, relation, regressor): the combinations that are zero in every row.
    """

    positions: Integers
    estimates: Estimates
    ties: Floats


@dataclass(frozen=True, eq=False)
class Fitted:
    """``estimates`` are NaN for a term that is dropped, or is confounded with one that is."""

    estimates: Estimates
    regressors: tuple[str, ...]
    refits: tuple[Refit, ...] = ()

    def coefficients(self) -> Floats:
        """(replicate, regressor), with zero for one that the fit did without."""
        coefficients = _by_name(self.estimates, "estimate", self.regressors, 0.0)
        for positions, estimates, _ in self.refits:
            coefficients[positions] = _by_name(estimates, "estimate", self.regressors, 0.0)
        return coefficients

    def unidentified(self, terms: Collection[str], count: int) -> dict[str, Booleans]:
        """The failures of a caller that needs these terms."""
        failures: dict[str, Booleans] = {}
        for positions, _, ties in self.refits:
            for term in filter(self.regressors.__contains__, terms):
                reason = f"the column {term} is empty, or is collinear with others"
                concerned = ties[:, :, self.regressors.index(term)].any(axis=1)
                failures.setdefault(reason, np.zeros(count, dtype=bool))[positions] = concerned
        return failures


def refitted(
    estimates: Estimates,
    design: Design,
    generated: Collection[str],
    method: Method,
    options: Mapping[str, Any],
) -> Fitted:
    regressors, count = design.model.regressors, design.replicates
    if not (generated and len(failed := np.flatnonzero(any_of(estimates.failures, count)))):
        return Fitted(estimates, regressors)
    if not (refits := tuple(_refits(design, failed, generated, method, options))):
        return Fitted(estimates, regressors)
    stands = np.ones(count, dtype=bool)
    stands[np.concatenate([refit.positions for refit in refits])] = False
    others = replace(
        estimates,
        failures={text: mask & stands for text, mask in estimates.failures.items()},
        warnings={text: mask & stands for text, mask in estimates.warnings.items()},
    )
    parts = [(each.positions, _widened(each, estimates, regressors, options)) for each in refits]
    return Fitted(gather([(np.arange(count), others), *parts], count), regressors, refits)


def _refits(
    design: Design,
    failed: Integers,
    generated: Collection[str],
    method: Method,
    options: Mapping[str, Any],
) -> Iterator[Refit]:
    from simstudy.fitting.columns.redundancy import design_without, redundant  # It needs Numba.

    model, part = design.model, design.take(failed)
    used = complete_rows(part)
    if "weights" in part.extra:
        used &= part.extra["weights"][:, 0] != 0
    dropped, relations = redundant(only_rows(part, used), generated)
    # With too few rows every later column looks redundant, whatever it holds.
    dropped &= (used.sum(axis=1) > (~dropped).sum(axis=1) - len(model.outcome))[:, None]
    for pattern in np.unique(dropped[dropped.any(axis=1)], axis=0):
        at = np.flatnonzero((dropped == pattern).all(axis=1))
        names = {name for name, is_so in zip(model.columns, pattern, strict=True) if is_so}
        reduced = design_without(part.take(at), names)
        if reduced.model.regressors and not method.problems(reduced.model, options):
            ties = relations.slopes[at] - np.eye(len(model.regressors))
            ties = ties[:, [name in names for name in model.regressors]]
            yield Refit(failed[at], method(reduced, **options), ties)


def _widened(
    refit: Refit, like: Estimates, regressors: tuple[str, ...], options: Mapping[str, Any]
) -> Estimates:
    fit, involved = refit.estimates, np.asarray(refit.ties.any(axis=1))
    unknown = np.zeros((len(involved), len(like.terms)), dtype=bool)
    for at, term in enumerate(like.terms):
        if term in regressors:
            unknown[:, at] = involved[:, regressors.index(term)]
    arrays: dict[str, Any] = {
        name: np.where(unknown, np.nan, _by_name(fit, name, like.terms, np.nan))
        for name in QUANTITIES
        if getattr(fit, name) is not None
    }
    if options.get("test") and fit.p_value is not None:  # Every term has the test's.
        arrays["p_value"] = np.broadcast_to(fit.p_value[:, :1], unknown.shape)
    return replace(fit, terms=like.terms, **arrays)


def _by_name(fit: Estimates, quantity: str, terms: tuple[str, ...], otherwise: float) -> Floats:
    values = getattr(fit, quantity)
    picked = np.full((len(values), len(terms)), otherwise)
    positions = {term: at for at, term in enumerate(fit.terms)}
    for at, term in enumerate(terms):
        if term in positions:
            picked[:, at] = values[:, positions[term]]
    return picked
