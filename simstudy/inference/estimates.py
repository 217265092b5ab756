"""What an estimator returns for a batch of data sets, and the p-values of one-sided tests."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy.numerics.arrays import Booleans, Floats, Integers

TEST = "test"
"""The term of a test that concerns no coefficient."""

QUANTITIES = ("estimate", "se", "lower", "upper", "p_value", "df")


class Divergence(str):
    """A reason for failure that an infinite coefficient may cause; see ``Method.separation``."""


class MissingInference(str):
    """A warning that keeps an estimate, though its standard error, limits or p-value are NaN."""


class Scores(NamedTuple):
    """A fit's scores. Row i moves the estimate by ``bread @ rows[:, i] * residuals[i]``.

    Attributes
    ----------
    bread
        (replicate, term, column).
    rows
        (replicate, column, row), zero in the padding. Leverages are those of the projection
        on these columns: for a weighted fit they, and the residuals, are times the root weights.
    residuals
        (replicate, row); or None if ``rows`` are whole scores, which have no leverages.
    root_weights
        (replicate, row), if CR2 and Satterthwaite's rule should take the errors to have equal
        variances in spite of the weights.
    """

    bread: Floats
    rows: Floats
    residuals: Floats | None = None
    root_weights: Floats | None = None


@dataclass(frozen=True, eq=False)
class Variance:
    """What the shared options ``se`` and ``test`` need of a fit. Each is called only if needed.

    Attributes
    ----------
    covariance
        Gives the model's own, as (replicate, term, term).
    satterthwaite
        From contrasts, (contrast, term), gives each replicate's degrees of freedom for their joint
        test. Only for a method whose degrees of freedom differ between contrasts.
    row_variances
        A quicker way than ``scores`` to each term's HC0, HC2 and HC3 variances. It gives them as
        (3, replicate, term), with the replicates in which a row has leverage 1.
    deviance
        For ``interval: profile``, if the fit has no diagnostic ``log_likelihood``.
    """

    covariance: Callable[[], Floats]
    scores: Callable[[], Scores] | None = None
    satterthwaite: Callable[[Floats], Floats] | None = None
    row_variances: Callable[[], tuple[Floats, Booleans]] | None = None
    deviance: Floats | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """A method's results by replicate. The values of a failed replicate are ignored.

    Attributes
    ----------
    estimate, se, lower, upper, p_value
        (replicate, term), or None where the method has none. ``lower`` and ``upper`` follow
        `simstudy.numerics.arrays`. ``p_value`` tests zero, and is needed only where
        that test is not Wald's.
    df
        (replicate, term): of Student's t for (estimate − truth) / se, and inf for the normal.
    variance
        For the shared options. `Method` does not pass it on.
    estimate_only
        The last terms, such as variance components, if they have nothing but an estimate.
        ``variance`` leaves them out.
    hypothesis
        Under the option ``test``, (replicate, 1 + q, q): its q contrasts, above their covariance.
    diagnostics
        Name: one number a replicate. The summary holds each one's mean and SD. List a built-in
        method's in ``BUILT_IN_DIAGNOSTICS``, against which the names in measures are checked.
    failures
        Reason: the replicates that failed for it. Where several apply, the first is recorded.
    warnings
        Message: the replicates that it concerns. They are kept in the summary, and counted.
    draws
        Parameter: its posterior draws, (chain, draw). Kept only for a batch of one data set.
    """

    terms: tuple[str, ...]
    estimate: Floats | None
    se: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    p_value: Floats | None = None
    diagnostics: Mapping[str, Floats] = field(default_factory=dict)
    failures: Mapping[str, Booleans] = field(default_factory=dict)
    warnings: Mapping[str, Booleans] = field(default_factory=dict)
    draws: Mapping[str, Floats] = field(default_factory=dict)
    df: Floats | None = None
    variance: Variance | None = None
    estimate_only: tuple[str, ...] = ()
    hypothesis: Floats | None = None


def wald(
    terms: tuple[str, ...],
    estimate: Floats,
    se: Floats,
    level: float,
    df: Floats | float = np.inf,
    **others: Any,
) -> Estimates:
    """Estimates with Wald intervals. ``df`` is a number, (replicate, 1) or (replicate, term)."""
    lower, upper = wald_limits(estimate, se, level, df)
    df = np.broadcast_to(np.asarray(df, dtype=float), estimate.shape)
    return Estimates(terms, estimate, se, lower, upper, df=df, **others)


def with_tests(fit: Estimates) -> Estimates:
    """The fit with p-values of Wald's test of zero, if it has ``df`` but no p-values."""
    if fit.p_value is not None or fit.estimate is None or fit.se is None or fit.df is None:
        return fit
    return replace(fit, p_value=wald_p_value(fit.estimate, fit.se, fit.df))


def by_term(fit: Estimates, terms: Sequence[str]) -> dict[tuple[str, str], Floats]:
    """The values by (quantity, term), with Wald's p-values worked out for these terms alone.

    Under the option ``test`` every term has the same p-value, which is also that of `TEST`.
    """
    values = {
        (quantity, term): array[:, fit.terms.index(term)]
        for quantity in QUANTITIES
        if (array := getattr(fit, quantity)) is not None
        for term in terms
        if term in fit.terms and (quantity == "estimate" or term not in fit.estimate_only)
    }
    for term in terms:
        if fit.p_value is None and all((q, term) in values for q in ("estimate", "se", "df")):
            values["p_value", term] = wald_p_value(
                values["estimate", term], values["se", term], values["df", term]
            )
        elif term == TEST and term not in fit.terms and fit.p_value is not None:
            values["p_value", term] = fit.p_value[:, 0]
    return values


@np.errstate(all="ignore")
def wald_p_value(estimate: Floats, se: Floats, df: Floats) -> Floats:
    """Wald's two-sided p-value. An estimate of exactly 0 has p = 1, even if its SE is 0."""
    from simstudy.numerics.special import two_sided_p

    return two_sided_p(np.where(estimate == 0, 0.0, estimate / se), df)


def wald_limits(
    estimate: Floats, se: Floats, level: float, df: Floats | float | None = None
) -> tuple[Floats, Floats]:
    """Estimate ± quantile × SE, from Student's t if ``df`` is given and else from the normal."""
    half_width = critical_values(level, df) * se
    return estimate - half_width, estimate + half_width


def critical_values(level: float, df: Floats | float | None) -> Floats | float:
    """`critical_value` for each of ``df``."""
    from simstudy.numerics.special import upper_quantile

    if not isinstance(df, np.ndarray):
        return critical_value(level, df)
    if df.size and (first := float(df.flat[0])) % 1 == 0 and (df == first).all():
        return critical_value(level, first)
    # The two functions differ in the last digits, so the batch must not choose between them.
    is_whole = df == np.floor(df)
    distinct, positions = np.unique(df[is_whole], return_inverse=True)
    values = np.empty(df.shape)
    values[is_whole] = np.array([critical_value(level, d) for d in distinct.tolist()])[positions]
    if not is_whole.all():
        values[~is_whole] = upper_quantile((1 + level) / 2, df[~is_whole])
    return values


@lru_cache(maxsize=4096)
def critical_value(level: float, df: float | None = None) -> float:
    """The two-sided quantile for ``level``."""
    from scipy.special import ndtri, stdtrit

    probability = (1 + level) / 2
    return float(ndtri(probability) if df in (None, np.inf) else stdtrit(df, probability))


def any_of(masks: Mapping[str, Booleans], replicates: int) -> Booleans:
    """The replicates that at least one failure or warning concerns."""
    return reduce(np.logical_or, masks.values(), np.zeros(replicates, dtype=bool))


def usable_estimate(fit: Estimates) -> Floats:
    """The point estimates, with NaN throughout a replicate that failed or is not finite."""
    assert fit.estimate is not None
    failed = any_of(fit.failures, len(fit.estimate)) | ~np.isfinite(fit.estimate).all(axis=1)
    return np.where(failed[:, None], np.nan, fit.estimate)


def failed_fit(terms: tuple[str, ...], reason: str, replicates: int) -> Estimates:
    """A batch of which every replicate failed."""
    nothing = np.full((replicates, len(terms)), np.nan)
    return Estimates(terms, nothing, failures={reason: np.ones(replicates, dtype=bool)})


def gather(parts: Sequence[tuple[Integers, Estimates]], replicates: int) -> Estimates:
    """One batch from fits of its parts, each given with the positions of its replicates."""
    if len(parts) == 1:
        return parts[0][1]
    # A part that failed whole may lack the terms that the options add.
    fullest = max((part for _, part in parts), key=lambda p: (not _is_blank(p), len(p.terms)))
    arrays: dict[str, Any] = dict.fromkeys((*QUANTITIES, "hypothesis"))
    named: dict[str, Any] = {"diagnostics": {}, "failures": {}, "warnings": {}}
    for positions, part in parts:
        has_results = part.terms == fullest.terms and not _is_blank(part)
        for name in arrays if has_results or part is fullest else ():
            if (values := getattr(part, name)) is not None:
                if arrays[name] is None:
                    arrays[name] = np.full((replicates, *values.shape[1:]), np.nan)
                # A hypothesis loses a restriction where a part lacks one of its columns.
                fits = values.shape[1:] == arrays[name].shape[1:]
                arrays[name][positions] = values if fits else np.nan
        for group, blank in (("diagnostics", np.nan), ("failures", False), ("warnings", False)):
            unexplained = np.ones(len(positions), dtype=bool)
            for name, values in getattr(part, group).items():
                # Parts order their reasons differently, so each replicate keeps only its first.
                if group == "failures":
                    values, unexplained = values & unexplained, unexplained & ~values
                named[group].setdefault(name, np.full(replicates, blank))[positions] = values
    return Estimates(fullest.terms, **arrays, **named, estimate_only=fullest.estimate_only)


def _is_blank(fit: Estimates) -> bool:
    """Whether it is a `failed_fit`, which must not give an estimate to a method that has none."""
    if fit.estimate is None or any(each is not None for each in (fit.se, fit.lower, fit.p_value)):
        return False
    return bool(np.isnan(fit.estimate).all())


Alternative = Literal["two_sided", "two.sided", "less", "greater"]

ONLY_A_TEST: dict[str, Any] = {
    "terms": lambda model: (TEST,),
    "ragged": True,
    **dict.fromkeys(("wald", "bootstrap", "impute"), False),
}
"""The traits of a method that has a p-value and no estimate."""


def is_one_sided(alternative: str) -> bool:
    return alternative in ("less", "greater")


def directed(two_sided: Floats, difference: Floats, alternative: str) -> Floats:
    """The p-value against ``alternative``, for a statistic with a symmetric distribution."""
    if not is_one_sided(alternative):
        return two_sided
    as_alleged = difference > 0 if alternative == "greater" else difference < 0
    return np.where(as_alleged, two_sided / 2, 1 - two_sided / 2)


def has_own_test(fit: Estimates) -> Booleans:
    """A (replicate, term) mask of the p-values that are not Wald's two-sided ones for zero."""
    assert fit.p_value is not None
    if fit.estimate is None or fit.se is None or fit.df is None:
        return ~np.isnan(fit.p_value)
    wald = wald_p_value(fit.estimate, fit.se, fit.df)
    return ~np.isclose(fit.p_value, wald, rtol=1e-6, atol=1e-12) & ~np.isnan(fit.p_value)


def tested(statistic: Floats, p_value: Floats, **others: Any) -> Estimates:
    return Estimates(
        (TEST,), None, p_value=p_value[:, None], diagnostics={"statistic": statistic}, **others
    )
