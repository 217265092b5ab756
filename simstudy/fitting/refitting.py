"""A method's fit, made again without the empty, redundant or separating columns that failed it."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from simstudy.estimators.complete_cases import complete_rows, only_rows
from simstudy.estimators.method import Method
from simstudy.inference.design import INTERCEPT, Design
from simstudy.inference.estimates import QUANTITIES, Divergence, Estimates, any_of, gather
from simstudy.inference.hypothesis import read_hypothesis
from simstudy.numerics.arrays import Booleans, Floats, Integers, violations

PARTLY_FINITE = "only the finite terms are kept"
"""The end of the warning for a replicate that has infinite terms."""


class Refit(NamedTuple):
    """A second fit of the replicates at ``positions``, which lack the same columns.

    ``ties`` is (replicate, relation, regressor): the combinations that are zero in every row.
    """

    positions: Integers
    estimates: Estimates
    ties: Floats


@dataclass(frozen=True, eq=False)
class FittedModel:
    """A fit with its refits. ``estimates`` are NaN for dropped terms and those confounded.

    Attributes
    ----------
    infinite
        Reason: the replicates that would have failed for it, and are kept for their finite terms.
    limits
        How many of the last ``refits`` are of those replicates.
    rising
        (replicate, row): the `_departures` that take the linear predictor to +∞, and zeros.
    """

    estimates: Estimates
    regressors: tuple[str, ...]
    refits: tuple[Refit, ...] = ()
    infinite: Mapping[str, Booleans] = field(default_factory=dict)
    limits: int = 0
    rising: Floats | None = None

    def coefficients(self) -> Floats:
        """The (replicate, regressor) coefficients, with zero for one that the fit did without."""
        coefficients = _by_name(self.estimates, "estimate", self.regressors, 0.0)
        for positions, estimates, _ in self.refits:
            coefficients[positions] = _by_name(estimates, "estimate", self.regressors, 0.0)
        return coefficients

    def remainder(self, columns: Floats) -> Floats:
        """What to add to the linear predictor of (replicate, regressor, row).

        It is zero where `coefficients` suffice, ±∞ for a row that is separated as one in the fit
        was, and NaN where the fit has no answer, as for a level that it never saw.
        """
        out = np.zeros(columns.shape[::2])
        for at, (positions, _, ties) in enumerate(self.refits):
            rows = columns[positions]
            out[positions] = np.where(violations(ties, rows), np.nan, 0.0)
            if self.rising is not None and at >= len(self.refits) - self.limits:
                for r, found in zip(positions, _departures(ties, rows), strict=True):
                    rising = self.rising[r, self.rising[r] != 0]
                    out[r, np.isin(found, rising)], out[r, np.isin(-found, rising)] = (
                        np.inf,
                        -np.inf,
                    )
        return out

    def unidentified(self, terms: Collection[str], count: int) -> dict[str, Booleans]:
        """The failures of a caller that needs these terms."""
        failures: dict[str, Booleans] = {}
        is_infinite = np.zeros(count, dtype=bool)
        for at, (positions, _, ties) in enumerate(self.refits):
            for term in filter(self.regressors.__contains__, terms):
                concerned = ties[:, :, self.regressors.index(term)].any(axis=1)
                if at >= len(self.refits) - self.limits:
                    is_infinite[positions] |= concerned
                else:
                    reason = f"the column {term} is empty, or is collinear with others"
                    failures.setdefault(reason, np.zeros(count, dtype=bool))[positions] = concerned
        return failures | {reason: mask & is_infinite for reason, mask in self.infinite.items()}


def refitted(
    estimates: Estimates,
    design: Design,
    generated: Collection[str],
    method: Method,
    options: Mapping[str, Any],
) -> FittedModel:
    """The fit with its failed replicates refitted, where only some terms are at fault."""
    regressors, count = design.model.regressors, design.replicates
    refits: tuple[Refit, ...] = ()
    if generated and len(failed := np.flatnonzero(any_of(estimates.failures, count))):
        refits = tuple(_refits(design, failed, generated, method, options))
        estimates = _replaced(estimates, refits, regressors, options, count)
    if not (infinite := _infinite(estimates, design, method)):
        return FittedModel(estimates, regressors, refits)
    failed = np.flatnonzero(any_of(infinite, count))
    limits, rising = _limits(design, failed, method, options)
    kept = np.zeros(count, dtype=bool)
    for positions, _, _ in limits:
        kept[positions] = True
    infinite = {reason: mask & kept for reason, mask in infinite.items() if (mask & kept).any()}
    found = _replaced(estimates, limits, regressors, options, count)
    warnings = {f"{reason}; {PARTLY_FINITE}": m for reason, m in infinite.items()}
    found = replace(found, warnings={**warnings, **found.warnings})
    if "rows_used" in estimates.diagnostics:
        used = {"rows_used": estimates.diagnostics["rows_used"]}
        found = replace(found, diagnostics={**found.diagnostics, **used})
    return FittedModel(found, regressors, refits + limits, infinite, len(limits), rising)


def _replaced(
    estimates: Estimates,
    refits: tuple[Refit, ...],
    regressors: tuple[str, ...],
    options: Mapping[str, Any],
    count: int,
) -> Estimates:
    if not refits:
        return estimates
    stands = np.ones(count, dtype=bool)
    stands[np.concatenate([refit.positions for refit in refits])] = False
    others = replace(
        estimates,
        failures={text: mask & stands for text, mask in estimates.failures.items()},
        warnings={text: mask & stands for text, mask in estimates.warnings.items()},
    )
    parts = [(each.positions, _widened(each, estimates, regressors, options)) for each in refits]
    return gather([(np.arange(count), others), *parts], count)


def _used_rows(design: Design) -> Booleans:
    used = complete_rows(design)
    return used & (design.weights[:, 0] != 0) if design.weights is not None else used


def _refits(
    design: Design,
    failed: Integers,
    generated: Collection[str],
    method: Method,
    options: Mapping[str, Any],
) -> Iterator[Refit]:
    from simstudy.fitting.redundancy import (
        design_without,
        redundant,  # It needs Numba.
    )

    model, part = design.model, design.take(failed)
    used = _used_rows(part)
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


def _infinite(estimates: Estimates, design: Design, method: Method) -> dict[str, Booleans]:
    """The failures that an infinite coefficient may have caused, if another can be finite."""
    found: dict[str, Booleans] = {}
    if method.separation and len(design.model.without_intercept().regressors) > 1:
        unexplained = np.ones(design.replicates, dtype=bool)
        for reason, mask in estimates.failures.items():
            if mask.any():
                if isinstance(reason, Divergence) and (mask & unexplained).any():
                    found[reason] = mask & unexplained
                unexplained &= ~mask
    return found


def _limits(
    design: Design, failed: Integers, method: Method, options: Mapping[str, Any]
) -> tuple[tuple[Refit, ...], Floats]:
    """The fits without the separated rows, if a slope and any test are finite; and ``rising``."""
    from simstudy.estimators.separation import limit  # These need Numba.
    from simstudy.fitting.redundancy import design_without

    part, regressors = design.take(failed), design.model.regressors
    assert method.separation is not None
    found = limit(part, _used_rows(part), method.separation, {**method.defaults, **options})
    is_finite = ~np.asarray(found.ties.any(axis=1))
    wanted = (is_finite & [name != INTERCEPT for name in regressors]).any(axis=1)
    wanted &= found.dependent.any(axis=1) & is_finite[:, _tested(design, options)].all(axis=1)
    refits, rising = [], np.zeros((design.replicates, design.n))
    for pattern in np.unique(found.dependent[wanted], axis=0):
        at = np.flatnonzero(wanted & (found.dependent == pattern).all(axis=1))
        names = {name for name, is_so in zip(regressors, pattern, strict=True) if is_so}
        fit = method(design_without(found.design.take(at), names), **options)
        if (is_good := ~any_of(fit.failures, len(at))).any():
            at = at[is_good]
            refits.append(Refit(failed[at], _only(fit, is_good), found.ties[at][:, pattern]))
            rows = part.columns[at][:, [design.model.columns.index(name) for name in regressors]]
            signed = found.sides[at] * _departures(refits[-1].ties, rows)
            rising[failed[at], : part.n] = np.nan_to_num(signed)
    return tuple(refits), rising


def _departures(ties: Floats, rows: Floats) -> Floats:
    """A number for each row, which two rows share only if they break the ``ties`` alike."""
    unrelated = np.exp(np.linspace(0, 1, ties.shape[1]))
    return ((unrelated @ ties)[:, :, None] * rows).sum(axis=1)


def _tested(design: Design, options: Mapping[str, Any]) -> Booleans:
    """Which regressors the option ``test`` involves."""
    model = design.model
    if not options.get("test"):
        return np.zeros(len(model.regressors), dtype=bool)
    return np.asarray(read_hypothesis(options["test"], model.regressors, model).contrasts.any(0))


def _only(fit: Estimates, chosen: Booleans) -> Estimates:
    if chosen.all():
        return fit
    parts: dict[str, Any] = {
        name: values[chosen]
        for name in (*QUANTITIES, "hypothesis")
        if (values := getattr(fit, name)) is not None
    }
    for group in ("diagnostics", "failures", "warnings"):
        parts[group] = {name: values[chosen] for name, values in getattr(fit, group).items()}
    return replace(fit, **parts)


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
