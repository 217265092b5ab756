"""``se: stacked``, against the infinitesimal jackknife, closed forms and Delicatessen."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from support.bound import procedure_of, sample_of
from support.crossing import outcome, scenario

import simstudy
from simstudy.inference.estimates import any_of

THOROUGH = pytest.mark.thorough


def table(n=60, seed=3):
    rng = np.random.default_rng(seed)
    x, z, u = rng.normal(size=(3, n))
    a, s = rng.binomial(1, expit(0.6 * x)), z + u + 0.3 * x
    y = a + x + 0.5 * a * x + 0.5 * s - u + rng.normal(size=n)
    return {
        **{"X": x, "Z": z, "A": a, "S": s, "Y": y, "D": 1 * (y > 0.5)},
        **{"N": rng.poisson(np.exp(y / 4)), "T": rng.exponential(np.exp(-y / 3))},
        **{"E": rng.binomial(1, 0.8, n), "M": np.where(rng.random(n) < 0.2, np.nan, y)},
        **{"g": np.arange(n) % 12, "site": rng.integers(0, 3, n)},
    }


def found(entry, data, sizes=None):
    sample = sample_of(data, sizes)
    estimates = procedure_of(entry, data, levels={"site": [0, 1, 2]})(sample)
    assert not any_of(estimates.failures, sample.count).any(), estimates.failures
    return estimates


def by_counting(entry, data, units):
    """The error from each unit's influence, found by counting it once more and once less.

    With all the others there ``times`` times, that is a central difference, which is extrapolated.
    """
    slopes = []
    for times in (20, 40):
        rows = [
            np.repeat(np.arange(len(units)), times + sign * (units == unit))
            for sign in (1, -1)
            for unit in np.unique(units)
        ]
        sizes = np.array([len(each) for each in rows])
        padded = np.array([np.resize(each, sizes.max()) for each in rows])
        copies = {name: x[padded] for name, x in data.items()}
        more, less = np.split(found(entry, copies, sizes).estimate, 2)
        slopes.append((more - less) * times / 2)
    return np.sqrt((((4 * slopes[1] - slopes[0]) / 3) ** 2).sum(axis=0))


def fit(method, formula, **options):
    return {"method": method, "formula": formula, **options}


WEIGHTED = {"ps": fit("logistic", "A ~ X"), "p": "fitted(ps)", "w": "A/p + (1 - A)/(1 - p)"}
FIRST = {"first": fit("ols", "S ~ Z + X"), "v": "residual(first)"}
IPW = {"steps": WEIGHTED, **fit("ols", "Y ~ A", weights="w")}
STANDARDISED = {
    "steps": {"m": fit("logistic", "D ~ A*X")},
    "estimate": "log(mean(fitted(m, A=1))/mean(fitted(m, A=0)))",
}
AIPW = {
    "steps": WEIGHTED | {"m": fit("ols", "Y ~ A*X")},
    "estimate": "mean(fitted(m, A=1) - fitted(m, A=0) + (2*A - 1)*w*residual(m))",
}
ENTRIES = {
    "IPW": IPW,
    "standardised": STANDARDISED,
    "AIPW": AIPW,
    "a list": {"steps": WEIGHTED, "estimate": "exp(coefficients(ps))*mean(w)"},
    "centred": fit("ols", "Y ~ A*I(X - mean(X))"),
    "residual inclusion": {"steps": FIRST, **fit("logistic", "D ~ S + v*X")},
    "made outcome": {"steps": FIRST, **fit("ols", "I(Y*v) ~ C(site):v", subset="Z > -1")},
    "mediation": {
        "steps": {"m": fit("ols", "S ~ A + X"), "SA": "S*A", "y": fit("ols", "Y ~ A + S + SA")},
        "estimate": "mean(fitted(y, A=1, S=fitted(m, A=0)))*estimate(y, S)",
    },
    "missing outcomes": {
        "steps": {
            "R": "1 - is_missing(M)",
            "r": fit("logistic", "R ~ X"),
            "m": fit("ols", "M ~ X"),
        },
        "estimate": "mean(fitted(m) + where(R, residual(m)/fitted(r), 0))",
    },
    "statistics": {
        "steps": WEIGHTED,
        "estimate": {
            "hajek": "mean(Y, weights=clip(w, 1.3, 3), among=A == 1)",
            "spread": "sd(Y, weights=w)*cor(p, Y)/count(among=A)*count()",
            "strata": "mean(mean(w*Y, by=site)^2) + mean(M, among=not is_missing(M))",
            "lists": "sum([mean(p), 2, mean(Y)]^2) + [mean(w), mean(X)][1]",
            "differenced": "mean(t_cdf(p, 3) + atan(w)*normal_cdf(Y, p, 2, log=true))",
        },
    },
    "equation": {
        "steps": WEIGHTED
        | {"m": fit("logistic", "D ~ S + X")}
        | {"psi": {"solve": "sum((A - p)*(Y - psi*A)) == 0", "between": [-9, 9]}}
        | {"s": {"solve": "mean(fitted(m, S=s)) == 0.6", "between": [-99, 99]}},
        "estimate": {"psi": "psi", "s": "s"},
    },
    "integral": {"steps": WEIGHTED, "estimate": "integral(exp(-mean(w)*t), t, 0, mean(p))"},
    "instruments": {
        "steps": WEIGHTED | {"r": "A - p"},
        **fit("tsls", "I(Y - p) ~ I(p^2) + [I(S*p) ~ Z + r]", weights="w"),
    },
    "gamma": {
        "steps": FIRST | WEIGHTED,
        **fit("glm", "I(T*w) ~ v + offset(p)", family="gamma", link="log", weights="w"),
    },
    "probit": {
        "steps": {"m": fit("glm", "D ~ A + X", family="binomial", link="probit")},
        "estimate": "mean(fitted(m, A=1))",
    },
    "cloglog": {
        "steps": {"m": fit("glm", "D ~ A + X", family="binomial", link="cloglog")},
        "estimate": "mean(fitted(m, A=1))",
    },
    "Cox": {
        "steps": FIRST | WEIGHTED,
        **fit("cox", "Surv(T, E) ~ A + v + offset(p)", weights="w", ties="breslow", subset="Z < 1"),
    },
    "G-estimation": {
        "steps": WEIGHTED,
        "unknowns": {"psi": {"start": 0}},
        "equations": "(A - p)*(M - mean(X) - psi*A)",
    },
    "likelihood": {
        "steps": FIRST | WEIGHTED,
        "unknowns": {"eta": "~ A + v", "s": {"above": 0}},
        "log_likelihood": "normal_pdf(Y, eta + mean(p), s*exp(p), log=true)",
        "weights": "w",
        "subset": "Z < 1",
    },
    "model as a step": {
        "steps": FIRST
        | {"m": {"unknowns": {"eta": "~ A + v"}, "equations": "columns(eta)*(N - exp(eta))"}},
        "estimate": "mean(exp(fitted(m, A=1)))*estimate(m, Intercept)",
    },
    "Weibull": {"steps": WEIGHTED, **fit("weibull", "Surv(T, E) ~ A", weights="w")},
    "absorbed": {"steps": WEIGHTED, **fit("ols", "Y ~ A", weights="w", absorb="site")},
}
SLOW = ("integral", "gamma", "probit", "cloglog", "Cox", "Weibull", "likelihood")


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize("name", [pytest.param(x, marks=[THOROUGH] * (x in SLOW)) for x in ENTRIES])
def test_it_is_the_infinitesimal_jackknife(name, cluster):
    data, entry = table(), ENTRIES[name]
    expected = by_counting(entry, data, data["g"] if cluster else np.arange(60))
    se = found(entry | {"se": "stacked", "cluster": cluster}, data).se[0]
    # Counting the others many times takes away the divisor n - 1 of a variance.
    exact = np.array([term != "spread" for term in found(entry, data).terms])
    assert_allclose(se[exact], expected[exact], rtol=2e-6)
    assert_allclose(se, expected, rtol=3 / 60)


@THOROUGH
@pytest.mark.parametrize(
    "step",
    [
        *(fit(x, "Y ~ X + [S ~ Z]") for x in ("liml", "fuller", "jive")),
        *(fit(x, "Surv(T, E) ~ X + S") for x in ("cox", "exponential", "weibull")),
        fit("glm", "I(N*N) ~ X + S", family="negative_binomial"),
        fit("ols", "Y ~ X + S", absorb="site"),
    ],
    ids=lambda step: step["method"],
)
def test_a_methods_scores_point_the_way_that_its_estimate_moves(step):
    # Taking off what the first rows add to the estimate takes their share off its variance.
    data = table(1500)
    entry = {"steps": {"m": step}, "estimate": "estimate(m, S)", "se": "stacked"}
    whole = found(entry, data)
    left_out = {name: np.stack([np.delete(x, at) for at in range(40)]) for name, x in data.items()}
    moves = whole.estimate[0, 0] - found(entry, left_out).estimate[:, 0]
    data["move"] = np.r_[moves, np.zeros(1460)]
    rest = found(entry | {"estimate": "estimate(m, S) - sum(move)"}, data)
    assert (whole.se**2 - rest.se**2).item() == pytest.approx((moves**2).sum(), rel=0.1)


def test_delicatessen_agrees():
    """From version 4.3's ee_ipw, ee_gformula, ee_aipw and ee_gestimation_snmm, on `table`."""
    psi = {"solve": "sum((A - p)*(Y - psi*A)) == 0", "between": [-9, 9]}
    for entry, expected in [
        ({"steps": WEIGHTED, "estimate": "mean((2*A - 1)*w*Y)"}, (1.1391590749, 0.3642867015)),
        (
            STANDARDISED | {"estimate": "mean(fitted(m, A=1) - fitted(m, A=0))"},
            (0.3030563254, 0.0897403145),
        ),
        (AIPW, (1.1198155846, 0.3515659516)),
        ({"steps": WEIGHTED | {"psi": psi}, "estimate": "psi"}, (1.0428942341, 0.3465868027)),
    ]:
        ours = found(entry | {"se": "stacked"}, table())
        assert_allclose([ours.estimate.item(), ours.se.item()], expected, rtol=1e-8)


def test_closed_forms():
    data = table()
    y, n = data["Y"], 60
    entry = {"estimate": {"total": "sum(Y)", "var": "var(Y)", "mean": "mean(Y)"}, "se": "stacked"}
    expected = [y.std() * n**0.5, ((y - y.mean()) ** 2).std() * n**0.5 / (n - 1), y.std() / n**0.5]
    assert_allclose(found(entry, data).se[0], expected)
    sums = {"estimate": "mean(sum(Y, by=g))", "se": "stacked", "cluster": "g"}
    assert_allclose(found(sums, data).se, np.bincount(data["g"], y).std() / 12**0.5)


@pytest.mark.parametrize(
    "options", [{}, {"cluster": ["g", "site"]}, {"test": ["A == 1", "X == 0"]}]
)
def test_of_one_fit_it_is_the_plain_sandwich(options):
    entry = fit("ols", "M ~ A + X", df="residual", **options)
    stacked = found(entry | {"se": "stacked"}, table())
    plain = found(entry | {"se": "cr0" if "cluster" in options else "hc0"}, table())
    for name in ("se", "lower", "df", *["p_value"] * ("test" in options)):
        assert_allclose(getattr(stacked, name), getattr(plain, name))


def test_an_empty_level_changes_nothing():
    data = table()
    data["site"] = 2 * (data["site"] > 0)
    for method in ("ols", "logistic"):
        entries = [
            STANDARDISED | {"steps": {"m": fit(method, f"D ~ {site} + A")}, "se": "stacked"}
            for site in ("C(site)", "site")
        ]
        assert_allclose(*(found(entry, data).se for entry in entries))


def test_a_replicate_does_not_depend_on_its_batch():
    first, second = table(), table(seed=4)
    both = {name: np.stack([first[name], second[name]]) for name in first}
    for name in ("AIPW", "statistics", "equation", "absorbed", "instruments"):
        entry = ENTRIES[name] | {"se": "stacked"}
        short = found(entry, {name: x[:45] for name, x in first.items()})
        assert_allclose(found(entry, both, np.array([45, 60])).se[0], short.se[0], rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"bootstrap": 19, "interval": "t"},
        {"permutations": 9},
        {"impute": 3},
        {"subset": "chosen", "cluster": "g", "df": "count() - 2", "test": "A == 1"},
    ],
)
@pytest.mark.parametrize(
    "entry",
    [
        IPW,
        {
            "steps": {"m": fit("ols", "Y ~ A*X")},
            "estimate": "mean(fitted(m, A=1) - fitted(m, A=0))",
        },
    ],
)
def test_it_works_in_every_wrapper(entry, options):
    results = outcome(scenario(entry | {"se": "stacked"} | options))
    assert results.ok.all(), results
    assert (results.values["se", "A"] > 0).all()


def test_a_parameter_named_stacked_keeps_its_meaning():
    study = scenario({"estimate": "mean(X)", "se": "stacked"}, parameters={"stacked": 7})
    assert (outcome(study).values["se", "A"] == 7).all()


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"estimate": "median(X)"}, "median(X), which has no smooth score; use bootstrap"),
        ({"estimate": "mean(rank(X)*U)"}, "rank(X)"),
        ({"estimate": "mean(cumsum(X, order=U))"}, "cumsum"),
        ({"estimate": "mean(X > mean(U))"}, "X > mean(U), which is not smooth"),
        ({"estimate": "mean(poisson_cdf(X - mean(U), 1))"}, "not smooth"),
        ({"estimate": "mean(lag(X, start=0))"}, "needs cluster"),
        ({"estimate": "mean(X)", "p_value": 1}, "leave out"),
        ({"steps": WEIGHTED, "estimate": "mean(X, among=p > 0.1)"}, "p > 0.1"),
        ({"steps": WEIGHTED, "estimate": "se(ps)"}, "only a fit's coefficients"),
        ({"steps": WEIGHTED, **fit("ols", "Y ~ A", subset="p")}, "p as subset"),
        ({"steps": WEIGHTED, **fit("ols", "Y ~ A + ns(p, 3)")}, "in a spline"),
        ({"steps": WEIGHTED, **fit("ols", "Y ~ A + p", absorb="site")}, "with absorb"),
        (
            {"steps": {"m": fit("ols", "Y ~ A", absorb="g")}, "estimate": "mean(fitted(m))"},
            "absorbed",
        ),
        (IPW | {"bootstrap": 9, "resampling": "wild"}, "wild bootstrap"),
        *(
            ({"steps": {"m": step}, "estimate": "estimate(m, A)"}, message)
            for step, message in [
                (fit("ols", "Y ~ A", penalty="ridge"), "a penalised fit"),
                (fit("t_test", "Y ~ A"), "t_test"),
                (fit("ols", "Y ~ A", cluster="g"), "add cluster: g"),
                (fit("ols", "Y ~ A", se="stacked"), "to the estimator itself"),
                (fit("support.crossing:slope", "Y ~ A"), "which is a function"),
            ]
        ),
    ],
)
def test_refusals(entry, message):
    assert message in outcome(scenario(entry | {"se": "stacked"}))


@THOROUGH
def test_intervals_cover_where_the_plain_sandwich_is_too_wide(tmp_path):
    study = {
        "seed": 1,
        "parameters": {"n": 1000},
        "data": {
            "X": "normal(0, 1)",
            "A": "bernoulli(expit(X/2))",
            "Y": "A + X + A*X + normal(0, 1)",
        },
        "estimands": {"A": 1},
        "estimators": {x: ENTRIES[x] | {"se": "stacked"} for x in ("IPW", "AIPW")}
        | {"plain": IPW | {"se": "hc0"}},
    }
    summary = simstudy.run(study, tmp_path, replicates=4000, workers=1).summary
    coverage = summary["coverage"].sel(estimator=["IPW", "AIPW", "plain"]).values.ravel()
    assert_allclose(coverage[:2], 0.95, atol=3.5 * (0.95 * 0.05 / 4000) ** 0.5)
    assert coverage[2] > 0.98
