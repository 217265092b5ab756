"""The options ``se``, ``df`` and ``test``, applied to a method's fit."""

from dataclasses import replace

import numpy as np

from simstudy.errors import InputError
from simstudy.inference.design import Design
from simstudy.inference.estimates import TEST, Estimates, by_term, failed_fit, wald_limits
from simstudy.inference.groups import absorbed_parameters
from simstudy.inference.hypothesis import Hypothesis, read_hypothesis
from simstudy.inference.options import DF_WORDS, InferencePlan
from simstudy.inference.sandwich import Sandwich
from simstudy.numerics.arrays import Booleans, Floats
from simstudy.numerics.jit import kernel
from simstudy.numerics.linear_algebra import cholesky, solve_lower

_SINGULAR = 1e-10


@np.errstate(all="ignore")
def as_planned(design: Design, fit: Estimates, plan: InferencePlan) -> Estimates:
    """``fit`` with the standard errors, degrees of freedom and hypothesis that ``plan`` asks."""
    if fit.estimate is None or fit.hypothesis is not None:
        return fit
    errors = None
    if plan.needs_errors and fit.se is not None:
        errors = _Errors(design, fit, plan)
        if plan.se != "classical" or plan.df is not None:
            se, df = errors.of_terms()
            lower, upper = wald_limits(fit.estimate, se, design.level, df)
            fit = replace(fit, se=se, lower=lower, upper=upper, p_value=None, df=df)
    else:
        fit = replace(fit, se=None, lower=None, upper=None, p_value=None, df=None)
    if plan.test:
        try:
            hypothesis = read_hypothesis(plan.test, fit.terms, design.model)
            fit = _tested(fit, hypothesis, errors, design.level)
        except InputError as error:
            return failed_fit(fit.terms, str(error), design.replicates)
    return errors.noted_in(fit) if errors else fit


def with_one_p_value(fit: Estimates) -> Estimates:
    """The fit with the hypothesis's p-value for every term."""
    if TEST not in fit.terms or (p_value := by_term(fit, [TEST]).get(("p_value", TEST))) is None:
        return fit
    return replace(fit, p_value=np.repeat(p_value[:, None], len(fit.terms), axis=1))


@np.errstate(all="ignore")
def with_joint_test(fit: Estimates, f: Floats, df: Floats) -> Estimates:
    """The fit with its hypothesis's F test, or the chi-squared test if ``df`` is infinite."""
    from scipy.special import chdtrc, fdtrc

    assert fit.hypothesis is not None
    q = fit.hypothesis.shape[2]
    p_value = np.where(np.isinf(df), chdtrc(q, q * f), fdtrc(q, df, f))
    reason = "the hypothesis has more restrictions than its standard errors can test"
    diagnostics = {"test_f": f, "test_df": np.full(len(f), float(q))}
    if not np.isinf(df).all():
        diagnostics["test_df2"] = df
    return replace(
        fit,
        p_value=np.repeat(p_value[:, None], len(fit.terms), axis=1),
        diagnostics={**fit.diagnostics, **diagnostics},
        failures={**fit.failures, reason: np.isnan(p_value)},
    )


def f_statistics(hypotheses: Floats) -> Floats:
    """c'V⁻¹c / q for each (1 + q, q) of contrasts c above their covariance V; NaN if singular."""
    flat = np.array(hypotheses, order="C").reshape(-1, *hypotheses.shape[-2:])
    return _f_statistics(flat).reshape(hypotheses.shape[:-2])


def stated_df(design: Design, plan: InferencePlan, coefficients: int) -> Floats | None:
    """The degrees of freedom that the option ``df`` states; None if absent or Satterthwaite's."""
    if plan.df in (None, "satterthwaite"):
        return None
    if isinstance(plan.df, str) and plan.df not in DF_WORDS:
        assert design.df is not None
        return np.broadcast_to(design.df[:, 0, 0], design.replicates)
    if plan.df == "residual":
        return design.counts - float(coefficients) - design.shared(absorbed_parameters)
    return np.full(design.replicates, np.inf if plan.df == "normal" else plan.df, dtype=float)


class _Errors:
    """The covariance of a fit's terms, and the degrees of freedom of contrasts among them."""

    def __init__(self, design: Design, fit: Estimates, plan: InferencePlan) -> None:
        self._fit, self._k = fit, len(fit.terms) - len(fit.estimate_only)
        self._failures: dict[str, Booleans] = {}
        variance, self._sandwich = fit.variance, None
        if plan.se != "classical" and variance is not None:
            self._sandwich = Sandwich(design, variance, plan)
        self._is_multiway = design.cluster is not None and design.cluster.shape[1] > 1
        self._df = np.full((design.replicates, len(fit.terms)), np.inf)
        if (stated := stated_df(design, plan, self._k)) is not None:
            self._df[:] = stated[:, None]
            self._failures["the degrees of freedom are not positive"] = ~(stated > 0)
        elif fit.df is not None:
            self._df[:] = fit.df
            if self._sandwich and (clusters := self._sandwich.clusters) is not None:
                self._df = np.where(np.isinf(self._df), np.inf, clusters[:, None] - 1.0)
        # A bootstrap has no use for them, and they are costly.
        wanted = plan.df == "satterthwaite" or (plan.df is None and plan.se == "cr2")
        self.is_matched = bool(self._sandwich and wanted and not plan.bootstrap)
        is_own = variance and not self._sandwich and stated is None
        self._own = variance.satterthwaite if variance and is_own else None

    def of_terms(self) -> tuple[Floats, Floats]:
        assert self._fit.se is not None
        se, df = np.array(self._fit.se), self._df.copy()
        if self._sandwich:
            se[:, : self._k] = np.sqrt(self._not_negative(self._sandwich.variances()))
        if self.is_matched:
            for term, contrast in enumerate(np.eye(self._k)):
                df[:, term] = self.degrees(contrast[None])
        return se, df

    def covariance(self, contrasts: Floats) -> Floats:
        used = np.asarray(contrasts.any(axis=0))
        if used[self._k :].any():
            raise InputError("the test involves a term that has no standard error")
        if variance := self._fit.variance:
            whole = self._sandwich.covariance if self._sandwich else variance.covariance()
            chosen = np.flatnonzero(used)
            matrix = whole[:, chosen[:, None], chosen]
        elif used.sum() == 1 and self._fit.se is not None:
            matrix = self._fit.se[:, used, None] ** 2
        else:
            raise InputError("a test of several terms needs their covariances, or 'bootstrap'")
        return contrasts[:, used] @ np.ascontiguousarray(matrix) @ contrasts[:, used].T

    def degrees(self, contrasts: Floats) -> Floats:
        if self._sandwich and self.is_matched:
            return self._sandwich.degrees(contrasts[:, : self._k])
        if self._own:
            return self._own(contrasts[:, : self._k])
        return self._df[:, contrasts.any(axis=0)].min(axis=1)

    def noted_in(self, fit: Estimates) -> Estimates:
        failures = self._sandwich.failures if self._sandwich else {}
        warnings = self._sandwich.warnings if self._sandwich else {}
        return replace(
            fit,
            failures={**self._fit.failures, **failures, **self._failures, **fit.failures},
            warnings={**fit.warnings, **warnings},
        )

    def _not_negative(self, variances: Floats) -> Floats:
        """The variances with rounding below 0 removed. Multiway ones may truly be negative."""
        return variances if self._is_multiway else np.maximum(variances, 0)


def _tested(
    fit: Estimates, hypothesis: Hypothesis, errors: _Errors | None, level: float
) -> Estimates:
    assert fit.estimate is not None
    contrasts, q = hypothesis.contrasts, len(hypothesis.values)
    used = contrasts.any(axis=0)
    found = np.full((len(fit.estimate), 1 + q, q), np.nan)
    found[:, 0] = (fit.estimate[:, None, used] * contrasts[:, used]).sum(2) - hypothesis.values
    fit, added = replace(fit, hypothesis=found, p_value=None), {"estimate": found[:, 0]}
    if errors:
        found[:, 1:], df = errors.covariance(contrasts), errors.degrees(contrasts)
        if q > 1 and errors.is_matched:
            # Hotelling's T², whose multiple is F.
            return with_joint_test(fit, f_statistics(found) * (df - q + 1) / df, df - q + 1)
        if q > 1:
            return with_joint_test(fit, f_statistics(found), df)
        se = np.sqrt(found[:, 1])
        lower, upper = wald_limits(found[:, 0], se, level, df[:, None])
        added |= {"se": se, "lower": lower, "upper": upper, "df": df[:, None]}
    if q > 1:
        return fit
    joined = {
        name: np.concatenate([own, column], axis=1)
        for name, column in added.items()
        if (own := getattr(fit, name)) is not None
    }
    return replace(fit, terms=(*fit.terms, TEST), **joined)  # type: ignore[arg-type]


@kernel
def _f_statistics(hypotheses: Floats) -> Floats:
    q = hypotheses.shape[2]
    out = np.zeros(len(hypotheses))
    for at in range(len(out)):
        contrasts, covariance = hypotheses[at, 0], hypotheses[at, 1:]
        if cholesky(covariance, q, _SINGULAR) < q:
            out[at] = np.nan
        solve_lower(covariance, q, contrasts)
        for row in range(q):
            out[at] += contrasts[row] ** 2 / q
    return out
