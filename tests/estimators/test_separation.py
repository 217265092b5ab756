"""Fits in which only some coefficients are infinite, against the limits that others approach."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog
from support.model_designs import design_of, reason

from simstudy.estimators.registry import find_method
from simstudy.fitting.refitting import refitted

N = 120
RNG = np.random.default_rng(8)
SITE, A, X = np.arange(N) % 4, RNG.integers(2, size=N), RNG.normal(size=N)
COUNT, TIME = RNG.poisson(np.exp(0.4 * A + 0.3 * X - 0.5)), RNG.exponential(np.exp(-0.5 * A))
CLUSTER, WEIGHTS = RNG.integers(15, size=N), RNG.uniform(0.5, 2, N)
COLUMNS = {"A": A, "X": X, **{f"s{k}": k == SITE for k in (1, 2, 3)}}
thorough = pytest.mark.thorough


def kept(name, design, generated=(), **options):
    method = find_method(name)
    return refitted(method(design, **options), design, generated, method, options)


def infinite(fit):
    return {t for t in fit.estimates.terms if any(m[0] for m in fit.unidentified([t], 1).values())}


def assert_same(fit, estimate, se, rtol=1e-6):
    at = [fit.estimates.terms.index(term) for term in ("A", "X")]
    assert reason(fit.estimates) is None
    np.testing.assert_allclose(fit.estimates.estimate[0, at], estimate, rtol=rtol)
    np.testing.assert_allclose(fit.estimates.se[0, at], se, rtol=rtol)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(("site", "lost"), [(2, {"s2"}), (0, {"Intercept", "s1", "s2", "s3"})])
@pytest.mark.parametrize("family", ["Binomial", "Poisson"])
def test_a_site_without_events_leaves_the_other_terms_at_their_limit(family, site, lost, clustered):
    y = (COUNT if family == "Poisson" else COUNT > 0) * (site != SITE)
    design = design_of(y, COLUMNS, **({"cluster": CLUSTER} if clustered else {}))
    fit = kept("glm", design, family=family.lower())
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": CLUSTER, "use_correction": False}}
    model = sm.GLM(1.0 * y, design.columns[0, :-1].T, family=getattr(sm.families, family)())
    peer = model.fit(maxiter=19, **(errors if clustered else {}))
    assert_same(fit, peer.params[1:3], peer.bse[1:3])
    assert infinite(fit) == lost
    assert {*np.array(fit.estimates.terms)[np.isnan(fit.estimates.estimate[0])]} == lost
    assert next(iter(fit.estimates.warnings)).startswith("separation")
    assert next(iter(fit.unidentified(lost, 1))) == reason(
        find_method("glm")(design, family=family.lower())
    )
    np.testing.assert_array_equal(
        fit.remainder(design.columns[:, :-1])[0], np.where(site == SITE, -np.inf, 0)
    )


def test_a_continuous_predictor_may_separate_both_ways_and_barely():
    dose = np.where(SITE == 3, X**5, 0)
    y = np.where(SITE == 3, dose > 0, COUNT > 0)
    design = design_of(y, {"A": A, "X": X, "dose": dose})
    fit, others = kept("logistic", design), design.columns[0, :3, SITE != 3]
    peer = sm.Logit(1.0 * y[SITE != 3], others).fit(disp=0)
    assert_same(fit, peer.params[1:], peer.bse[1:])
    assert infinite(fit) == {"dose"}
    # Other doses have no one limit that the data show.
    assert np.isnan(fit.remainder(design.columns[:, :-1] * 1.5)[0, SITE == 3]).all()


def test_a_test_is_kept_only_if_its_terms_are_finite():
    y = (COUNT > 0) * (SITE != 0)
    fit = kept("logistic", design_of(y, COLUMNS), test=["A", "X"])
    peer = sm.Logit(1.0 * y[SITE > 0], np.c_[A, X, np.eye(4)[SITE, 1:]][SITE > 0]).fit(disp=0)
    expected = peer.wald_test(np.eye(2, 5), scalar=True).pvalue
    assert fit.estimates.p_value[0, 1] == pytest.approx(expected)
    fit = kept("logistic", design_of(y, COLUMNS), test=["A", "s1"])
    assert reason(fit.estimates).startswith("separation")


def test_it_still_fails_without_a_finite_slope_or_with_another_fault():
    y = 1.0 * (COUNT > 0) * (SITE != 2)
    found = kept("logistic", design_of([X > 0, np.where(SITE == 1, 2, y), y], COLUMNS)).estimates
    assert reason(found, 0).startswith("separation")
    assert "not binary" in reason(found, 1)
    assert reason(found, 2) is None


def test_an_empty_level_and_a_separated_one_each_give_their_own_reason():
    design = design_of((COUNT > 0) * (SITE != 2), COLUMNS | {"s4": 0 * A})
    fit = kept("logistic", design, generated={"s4"})
    first = {t: [r for r, m in fit.unidentified([t], 1).items() if m[0]] for t in ("A", "s2", "s4")}
    assert (reason(fit.estimates), first["A"]) == (None, [])
    assert first["s2"][0].startswith("separation")
    assert "is empty" in first["s4"][0]


@pytest.mark.parametrize(
    "name", ["cox", *(pytest.param(m, marks=thorough) for m in ("exponential", "weibull", "aft"))]
)
def test_a_site_without_events_drops_out_of_a_survival_model(name):
    event, rows = (COUNT < 2) & (SITE != 2), SITE != 2
    extra = {"cluster": CLUSTER} | ({} if name == "aft" else {"weights": WEIGHTS})
    fit = kept(name, design_of(TIME, COLUMNS, event=event, **extra))
    others = {term: x[rows] for term, x in COLUMNS.items() if term != "s2"}
    extra = {key: x[rows] for key, x in extra.items()}
    plain = find_method(name)(design_of(TIME[rows], others, event=event[rows], **extra))
    at = [plain.terms.index(term) for term in ("A", "X")]
    assert_same(fit, plain.estimate[0, at], plain.se[0, at])
    assert infinite(fit) == {"s2"}


def test_a_covariate_that_orders_the_first_events_stratifies_the_cox_model():
    early = np.where(TIME < 0.1, 2 - (TIME > 0.05), 0)
    fit = kept("cox", design_of(TIME, {"A": A, "X": X, "early": early}, event=COUNT < 2))
    peer = sm.PHReg(TIME, np.c_[A, X], COUNT < 2, strata=early).fit()
    assert_same(fit, peer.params, peer.bse)
    assert infinite(fit) == {"early"}


@thorough
@pytest.mark.parametrize("late", [False, True])
def test_the_infinite_terms_of_a_cox_model_are_those_that_a_linear_program_finds(late):
    rng, seen = np.random.default_rng(3), set()
    for _ in range(250):
        x = np.c_[rng.normal(size=16), rng.random((16, 3)) < 0.2]
        time, event = rng.integers(1, 9, 16), rng.random(16) < 0.5
        entry, strata = late * rng.integers(time), rng.random(16) < 0.2
        extra = {"strata": strata} | ({"entry": entry} if late else {})
        design = design_of(time, dict(zip("abcd", x.T, strict=True)), event=event, **extra)
        if not (reason(find_method("cox")(design)) or "").startswith("monotone"):
            continue
        at_risk = (entry < time[:, None]) & (time[:, None] <= time) & (strata == strata[:, None])
        gaps = (x - x[:, None])[at_risk & event[:, None]]
        lost = {
            name
            for name, axis in zip("abcd", np.eye(4), strict=True)
            for sign in (1, -1)
            if linprog(sign * axis, gaps, np.zeros(len(gaps)), bounds=(-1, 1)).fun < -1e-7
        }
        fit = kept("cox", design)
        assert ({*"abcd"} if reason(fit.estimates) else infinite(fit)) == lost
        seen.add(len(lost))
    assert seen >= {1, 2, 4}
