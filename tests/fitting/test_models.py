"""Likelihoods, losses and equations, against built-in methods, other libraries and theory."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from support.bound import procedure_of, sample_of
from support.crossing import outcome

import simstudy
from simstudy.engine.reconcile.comparing import MismatchError
from simstudy.errors import InputError
from simstudy.generation.batch import ProcessError
from simstudy.inference.estimates import any_of, with_tests


def drawn(count=3, n=120, seed=1):
    rng, shape = np.random.default_rng(seed), (count, n)
    X, Z1, Z2, U = rng.normal(size=(4, *shape))
    A, g = rng.integers(0, 2, shape), np.tile(np.arange(n) // 4, (count, 1))
    Y, S = 1 + 0.5 * A + X + U, Z1 + 0.5 * Z2 + U + rng.normal(size=shape)
    return {
        **{"X": X, "Z1": Z1, "Z2": Z2, "A": A, "g": g, "Y": Y, "S": S, "V": S + U * (1 + Z1**2)},
        "K": rng.poisson(np.exp(0.5 * A + 0.3 * X)),
        "D": rng.random(shape) < 1 / (1 + np.exp(-X)),
        "T": rng.exponential(np.exp(-0.5 * X)),
        "W": rng.integers(0, 4, shape),
        "M": np.where(rng.random(shape) < 0.2, np.nan, X),
    }


DATA = drawn()
POISSON = {"unknowns": {"eta": "~ A + X"}, "log_likelihood": "poisson_pdf(K, exp(eta), log=true)"}
GLM = {"method": "glm", "family": "poisson", "formula": "K ~ A + X"}
NORMAL = {"mu": "~ A + X", "sigma": {"above": 0}}
TOBIT = {
    "unknowns": NORMAL,
    "log_likelihood": "where(Y > 0, normal_pdf(Y, mu, sigma, log=true), "
    "normal_cdf(0, mu, sigma, log=true))",
}
GMM = {"unknowns": {"mu": "~ S"}, "equations": "[1, Z1, Z2, X]*(V - mu)"}


def fit(entry, data=DATA, estimands=None):
    return with_tests(procedure_of(entry, data, estimands)(sample_of(data)))


def one(replicate=0, data=DATA):
    return {name: np.asarray(x[replicate], dtype=float) for name, x in data.items()}


def assert_agree(ours, theirs, tolerance=1e-7):
    """A search ends within 3e-7 standard errors of its optimum."""
    assert not any_of(ours.failures, len(ours.estimate)).any(), ours.failures
    for name in ("estimate", "se", "lower", "upper", "p_value"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), tolerance, 1e-7, err_msg=name)


def reasons(found):
    return " ".join(text for text, mask in (found.failures | found.warnings).items() if mask.all())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "W"},
        {"weights": "W", "se": "hc1", "subset": "Z1 > -1"},
        {"cluster": "g"},
        {"cluster": ["g", "W"], "se": "cr1", "df": "residual"},
        {"se": "newey_west", "df": 12},
        {"test": "A == X"},
        {"test": ["A", "X"]},
        {"bootstrap": 19},
        {"bootstrap": 19, "cluster": "g", "interval": "t"},
        {"interval": "profile", "weights": "W"},
    ],
    ids=str,
)
@pytest.mark.parametrize("formula", ["A + X", "A*X + M:Z1 + offset(Z1/9) + ns(Z2, 2)"])
def test_poisson_as_a_likelihood_is_the_glm(options, formula):
    ours = fit(POISSON | {"unknowns": {"eta": f"~ {formula}"}} | options)
    assert_agree(ours, fit(GLM | {"formula": f"K ~ {formula}"} | options), 2e-6)


@pytest.mark.parametrize("options", [{}, {"weights": "W", "cluster": "g", "se": "cr1"}], ids=str)
def test_a_loss_and_its_equations_are_least_squares(options):
    expected = fit({"method": "ols", "formula": "Y ~ A + M", "se": "hc0", "df": "normal"} | options)
    model = {"unknowns": {"mu": "~ A + M"}} | options
    assert_agree(fit(model | {"loss": "(Y - mu)^2"}), expected)
    assert_agree(fit(model | {"equations": "columns(mu)*(Y - mu)"}), expected)


def test_a_named_coefficient_gives_ridge_regression():
    found = fit({"unknowns": {"mu": "~ A + X"}, "loss": "(Y - mu)^2 + 0.5*mu[X]^2"})
    d = one()
    x = np.column_stack([np.ones(120), d["A"], d["X"]])
    assert_allclose(found.estimate[0], np.linalg.solve(x.T @ x + np.diag([0, 0, 60]), x.T @ d["Y"]))


@pytest.mark.parametrize("bounds", [{"above": 0}, {"between": [0.1, 9]}, {"below": 5, "start": 1}])
def test_results_are_on_the_scale_written(bounds):
    unknowns = {"m": None, "s": bounds}
    found = fit({"unknowns": unknowns, "log_likelihood": "log(normal_pdf(Y, m, s))"})
    sd = DATA["Y"].std(axis=1)
    assert_allclose(found.estimate.T, [DATA["Y"].mean(axis=1), sd])
    assert_allclose(found.se.T, [sd / np.sqrt(120), sd / np.sqrt(240)], 1e-6)


@pytest.mark.parametrize(("x", "y"), [(1e3, 1e-6), (1e-3, 1e6), (1e6, 1e3)])
@pytest.mark.parametrize(
    "model",
    [
        TOBIT,
        {"unknowns": {"mu": "~ A + X"}, "loss": "(Y - mu)^4"},
        {"unknowns": NORMAL, "equations": "[columns(mu)*(Y - mu), (Y - mu)^2 - sigma^2]"},
        {
            "unknowns": NORMAL,
            "log_likelihood": "log(0.9*normal_pdf(Y, mu, sigma) + 0.1*normal_pdf(Y, mu, 2*sigma))",
        },
        {"unknowns": {"a": None, "b": None}, "loss": "(Y - a*exp(b*X))^2"},
    ],
    ids=["Tobit", "quartic", "equations", "mixture", "curve"],
)
def test_default_starts_serve_in_any_units(model, x, y):
    data = drawn(30, 60)
    plain, found = fit(model, data), fit(model, data | {"X": data["X"] * x, "Y": data["Y"] * y})
    assert not found.failures
    units = [{"mu[X]": y / x, "b": 1 / x}.get(term, y) for term in found.terms]
    assert_allclose(found.estimate / units, plain.estimate, 1e-5, 1e-6)
    assert_allclose(found.se / units, plain.se, 1e-5)


def test_a_value_that_its_branch_does_not_need_may_be_missing():
    text = "where(is_missing(M), log(p), log(1 - p) + normal_pdf(M, m, log=true))"
    found = fit({"unknowns": {"m": {}, "p": {"between": [0, 1]}}, "log_likelihood": text})
    assert_allclose(found.estimate.T, [np.nanmean(DATA["M"], 1), np.isnan(DATA["M"]).mean(1)])


def test_garch_and_a_moving_average_against_loops():
    rng, y, h = np.random.default_rng(3), [0.0], 1.0
    for shock in rng.normal(size=400):
        h = 0.2 + 0.3 * y[-1] ** 2 + 0.5 * h
        y.append(np.sqrt(h) * shock)
    y = np.array(y[1:])

    def minus_log_likelihood(theta):
        (omega, alpha, beta, ma), h, e, total = theta, y.var(ddof=1), 0.0, 0.0
        for value in y:
            h, e = omega + alpha * e**2 + beta * h, value - ma * e
            total += np.log(h) / 2 + e**2 / (2 * h)
        return total

    unknowns = {"omega": {"above": 0}, "alpha": {"between": [0, 1]}, "beta": {"between": [0, 1]}}
    steps = {
        "e": "Y - ma*lag(e, start=0)",
        "h": "omega + alpha*lag(e, start=0)^2 + beta*lag(h, start=var(Y))",
    }
    entry = {"unknowns": unknowns | {"ma": {}}, "steps": steps}
    found = fit(entry | {"log_likelihood": "normal_pdf(e, 0, sqrt(h), log=true)"}, {"Y": y})
    best = optimize.minimize(
        minus_log_likelihood, [0.2, 0.3, 0.5, 0], bounds=[(1e-3, 1)] * 3 + [(-0.5, 0.5)]
    )
    assert_allclose(found.estimate[0], best.x, atol=2e-4)


def test_a_lag_of_a_predictor_leaves_out_the_rows_that_lack_it():
    entry = {"unknowns": {"mu": "~ 0 + M"}, "loss": "diff(Y - mu, by=g)^2", "subset": "Z1 > -1"}
    built_in = {"method": "ols", "formula": "diff(Y, by=g) ~ 0 + diff(M, by=g)", "se": "hc1"}
    assert_agree(fit(entry | {"se": "hc1"}), fit(built_in | {"subset": "Z1 > -1", "df": "normal"}))


def test_a_sum_within_groups_gives_the_conditional_logit():
    data = DATA | {"E": DATA["T"] == DATA["T"].reshape(3, 30, 4).min(axis=2).repeat(4, axis=1)}
    text = "E*(eta - log(sum(exp(eta), by=g)))"
    cox = {"method": "cox", "formula": "Surv(1 + 0*T, E) ~ A + X", "strata": "g"}
    assert_agree(
        fit({"unknowns": {"eta": "~ 0 + A + X"}, "log_likelihood": text}, data), fit(cox, data)
    )


@pytest.mark.parametrize("cluster", [False, True])
@pytest.mark.parametrize("weighting", ["one_step", "two_step", "iterated", "continuous"])
def test_gmm_against_its_formulas(weighting, cluster):
    found, d = fit(GMM | {"weighting": weighting} | ({"cluster": "g"} if cluster else {})), one()
    x, z = (
        np.column_stack([np.ones(120), *map(d.get, names)]) for names in (["S"], ["Z1", "Z2", "X"])
    )

    def covariance(b):
        sums = (z * (d["V"] - x @ b)[:, None]).reshape(-1, 4 if cluster else 1, 4).sum(axis=1)
        return sums.T @ sums

    def statistic(b, w=None):
        m = z.T @ (d["V"] - x @ b)
        return m @ (np.linalg.inv(covariance(b)) if w is None else w) @ m

    def bread(w):
        return np.linalg.solve(x.T @ z @ w @ z.T @ x, x.T @ z @ w)

    b = bread(w := np.eye(4)) @ z.T @ d["V"]
    for _ in range({"one_step": 0, "two_step": 1}.get(weighting, 200)):
        b = bread(w := np.linalg.inv(covariance(b))) @ z.T @ d["V"]
    if weighting == "continuous":
        b = optimize.minimize(statistic, b, method="Nelder-Mead", tol=1e-12).x
        w = np.linalg.inv(covariance(b))
    assert_allclose(found.estimate[0], b, atol=1e-6)
    assert_allclose(found.se[0] ** 2, np.diag(bread(w) @ covariance(b) @ bread(w).T), 1e-5)
    if weighting != "one_step":
        assert_allclose(found.diagnostics["hansen_j"][0], statistic(b, w), 1e-5)
        assert_allclose(found.diagnostics["hansen_p"][0], stats.chi2.sf(statistic(b, w), 2), 1e-4)


def test_a_profile_interval_against_the_exact_one():
    text = "exponential_pdf(T, rate, log=true)"
    found = fit({"unknowns": {"rate": {"above": 0}}, "log_likelihood": text, "interval": "profile"})
    for limit in (found.lower, found.upper):
        ratio = limit[:, 0] * DATA["T"].mean(axis=1)
        assert_allclose(240 * (ratio - 1 - np.log(ratio)), stats.chi2.ppf(0.95, 1), 1e-6)


def test_at_a_bound_there_is_a_warning_and_only_a_profile_interval():
    entry = {
        "unknowns": {"p": {"between": [0, 1]}},
        "log_likelihood": "log(bernoulli_pdf(D > 1, p))",
    }
    found = fit(entry | {"interval": "profile"})
    assert "p is at its bound" in reasons(found)
    assert not found.failures
    assert np.isnan(found.se).all()
    assert_array_equal([found.estimate, found.lower], 0)
    assert_allclose(found.upper, -np.expm1(-stats.chi2.ppf(0.95, 1) / 240), 1e-6)


def test_a_run_keeps_an_estimate_at_its_bound():
    entry = {"unknowns": {"m": {"above": 0}}, "loss": "(Y - m)^2"}
    study = {"parameters": {"n": 9}, "data": {"Y": "normal(0, 1)"}, "estimands": {"m": 0}}
    entries = entry, {"estimate": "max(mean(Y), 0)"}
    found, expected = (outcome(study | {"estimators": {"it": x}}, 40) for x in entries)
    assert_allclose(found.values["estimate", "m"], expected.values["estimate", "m"], atol=1e-7)
    assert_array_equal(np.isnan(found.values["se", "m"]), expected.values["estimate", "m"] == 0)


def test_the_others_are_then_as_if_it_were_fixed_there():
    entry = {"unknowns": {"mu": "~ X", "b": {"below": -1}}, "loss": "(Y - mu - b*A)^2"}
    found, fixed = fit(entry), fit({"unknowns": {"mu": "~ X"}, "loss": "(Y - mu + A)^2"})
    assert_allclose([found.estimate[:, :2], found.se[:, :2]], [fixed.estimate, fixed.se], 1e-6)
    assert_array_equal(found.estimate[:, 2], -1)


@pytest.mark.parametrize("formula", ["X", "A + X"])
def test_the_profile_intervals_of_cox_and_logistic(formula):
    profile = {"interval": "profile"}
    text = "bernoulli_pdf(D, expit(eta), log=true)"
    written = fit({"unknowns": {"eta": f"~ 0 + {formula}"}, "log_likelihood": text} | profile)
    assert_agree(
        fit({"method": "logistic", "formula": f"D ~ 0 + {formula}"} | profile), written, 2e-6
    )
    data = {name: np.take_along_axis(x, np.argsort(-DATA["T"]), 1) for name, x in DATA.items()}
    text = "D*(eta - log(cumsum(exp(eta))))"
    written = fit({"unknowns": {"eta": f"~ 0 + {formula}"}, "log_likelihood": text} | profile, data)
    cox = fit({"method": "cox", "formula": f"Surv(T, D) ~ {formula}"} | profile)
    assert_agree(cox, written, 2e-6)


AB = {"a": {}, "b": {}}
LOGIT = "bernoulli_pdf({}, expit(eta), log=true)"


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"unknowns": AB, "loss": "(Y - a - b)^2"}, "a, b cannot be identified"),
        ({"unknowns": AB, "loss": "(Y - a*b*X)^2"}, "cannot be identified"),
        ({"unknowns": AB, "equations": "[Y - a - b, 2*(Y - a - b)]"}, "cannot be identified"),
        ({"unknowns": {"mu": "~ X + I(2*X)"}, "loss": "(Y - mu)^2"}, "collinear"),
        ({"unknowns": {"eta": "~ X"}, "log_likelihood": LOGIT.format("X > 0")}, "separation"),
        ({"unknowns": {"eta": "~ A + X"}, "log_likelihood": LOGIT.format("D*A")}, "separation"),
        (
            {"unknowns": {"eta": "~ A + X"}, "equations": "columns(eta)*(D*A - expit(eta))"},
            "separation",
        ),
        (
            {"unknowns": {"a": {}}, "loss": "abs(Y - a) + 1e-3*(Y - a)^2 + 9*abs(a)"},
            "not be smooth",
        ),
        ({"unknowns": {"a": {}}, "loss": "log(-a^2 - Y^2)"}, "no start gave the loss a finite"),
        ({"unknowns": {"a": {}}, "loss": "-(Y - a)^2"}, "did not converge"),
        ({"unknowns": {"a": {}}, "equations": "Y^2 + a^2"}, "no solution"),
        ({"unknowns": {"a": {"below": 0}}, "equations": "Y - a"}, "within the bounds of a"),
        ({"unknowns": {"a": {"above": 0, "start": 0}}, "loss": "(Y - a)^2"}, "start of a"),
        ({"unknowns": {"a": {}}, "equations": "[1, 2]*(Y - a)"}, "cannot be weighted"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_fit_that_fails_says_why(entry, words):
    found = fit(entry, estimands=("A", "X", "a"))
    assert any_of(found.failures, 3).all()
    for replicate in range(3):
        assert words in next(text for text, mask in found.failures.items() if mask[replicate])


def test_counts_that_are_not_overdispersed_give_the_poisson_fit():
    text = "negative_binomial_pdf(D, size, mu=exp(eta), log=true)"
    entry = {"unknowns": {"eta": "~ A + X", "size": {"above": 0}}, "log_likelihood": text}
    found, limit = fit(entry, estimands=("A",)), fit(GLM | {"formula": "D ~ A + X"})
    assert "size would grow without limit" in reasons(found)
    assert not any_of(found.failures, 3).any()
    assert_allclose([found.estimate[:, :3], found.se[:, :3]], [limit.estimate, limit.se], 1e-5)


def test_under_separation_the_finite_terms_are_kept():
    entry = {"unknowns": {"eta": "~ A + X"}, "log_likelihood": LOGIT.format("D*(1 - A)")}
    found = fit(entry, estimands=("X",))
    limit = fit({"method": "logistic", "formula": "D ~ X", "subset": "A == 0"})
    assert not any_of(found.failures, 3).any()
    assert "eta[A] would grow without limit" in reasons(found)
    assert_allclose([found.estimate[:, ::2], found.se[:, ::2]], [limit.estimate, limit.se], 1e-5)


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"unknowns": AB, "loss": "(Y - a)^2"}, "the unknown b is not used"),
        ({"unknowns": AB, "equations": "Y - a - b*X"}, "too few equations: 1 for 2"),
        ({"unknowns": {"mu": "~ X"}, "loss": "abs(Y - mu)"}, "not smooth in mu"),
        ({"unknowns": {"a": {}}, "equations": "(Y < a) - 0.5"}, "only in jumps"),
        ({"unknowns": {"mu": "~ X"}, "loss": "(Y - mu)^2 + abs(mu[X])"}, "lasso"),
        ({"unknowns": {"mu": "~ X"}, "loss": "(Y - mu)^2 + mu[Z]^2"}, "no term 'Z'"),
        ({"unknowns": {"a": {}}, "loss": "sum((Y - a)^2)"}, "one value for each row"),
        ({"unknowns": {"a": {}}, "loss": "median(Y - a)*Y"}, "median cannot take"),
        ({"unknowns": {"a": {}}, "loss": "(Y - mean(a*X))^2"}, "ties the rows together"),
        ({"unknowns": {"a": {}}, "loss": "(Y - a)^2", "se": "classical"}, "only a log_likelihood"),
        (
            {"unknowns": {"a": {}}, "loss": "(Y - a)^2", "interval": "profile"},
            "no interval: profile",
        ),
        (POISSON | {"interval": "profile", "cluster": "g"}, "'cluster' with interval: profile"),
        (POISSON | {"loss": "eta^2"}, "just one of"),
        (POISSON | {"method": "ols", "formula": "Y ~ X"}, "takes no method"),
        (POISSON | {"steps": {"h": "eta + h"}}, "only lag"),
        (POISSON | {"diagnostics": {"m": "mean(eta)"}}, "depends on the unknowns"),
        ({"unknowns": {"a": {"abov": 0}}, "loss": "(Y - a)^2"}, "did you mean 'above'"),
        ({"unknowns": {"a": {"start": "Y"}}, "loss": "(Y - a)^2"}, "one number a data set"),
        ({"unknowns": {"X": {}}, "loss": "(Y - X)^2"}, "also a variable"),
        ({"unknowns": {"mu": "~ poly(X, 20)*poly(Y, 20)"}, "loss": "(Y - mu)^2"}, "limit is 200"),
        ({"unknowns": {"mu": "~ poly(X, 9)*poly(Y, 9)"}, "loss": "diff(Y - mu)^2"}, "limit is 30"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_refusals(entry, words):
    with pytest.raises((InputError, ProcessError), match=words):
        procedure_of(entry, DATA)


@pytest.mark.parametrize(
    "entry", [TOBIT | {"subset": "M > -1", "se": "hc0"}, GMM | {"subset": "M > -1"}]
)
def test_a_replicate_does_not_depend_on_its_batch(entry):
    whole, alone = fit(entry), fit(entry, one(1))
    assert_array_equal([whole.estimate[1], whole.se[1]], [alone.estimate[0], alone.se[0]])


def test_a_model_as_a_step_and_after_steps():
    inner = POISSON | {"steps": {"y": "K + 0", "m": "exp(eta)"}, "log_likelihood": "y*eta - m"}
    results = {"estimate": "mean(exp(fitted(f, A=1)))", "se": "se(f, A) + estimate(f, eta[X])"}
    expected = {"estimate": "mean(fitted(f, A=1))", "se": "se(f, A) + estimate(f, X)"}
    assert_agree(fit({"steps": {"f": inner}} | results), fit({"steps": {"f": GLM}} | expected))
    steps = {"score": {"method": "ols", "formula": "S ~ X"}, "r": "Y - psi*S"}
    found = fit({"unknowns": {"psi": {}}, "steps": steps, "equations": "residual(score)*r"})
    assert_allclose(
        found.estimate[:, 0], fit({"method": "ols", "formula": "Y ~ S + X"}).estimate[:, 1]
    )


def test_an_unknown_hides_a_parameter_and_the_store_notices_a_change(tmp_path):
    entry = {"unknowns": {"m": {}}, "loss": "(Y - m)^2", "test": "m == 2"}
    study = {
        "parameters": {"n": 50, "m": 2},
        "data": {"Y": "normal(m, 1)"},
        "estimands": {"m": "m"},
    }
    mean = outcome(study | {"estimators": {"it": {"estimate": "mean(Y)"}}}).values["estimate", "m"]
    assert_allclose(outcome(study | {"estimators": {"it": entry}}).values["estimate", "m"], mean)
    simstudy.run(study | {"estimators": {"it": entry}}, tmp_path, replicates=3, workers=1)
    changed = study | {"estimators": {"it": entry | {"loss": "(Y - m)^4"}}}
    with pytest.raises(MismatchError, match="it: its steps"):
        simstudy.run(changed, tmp_path, replicates=3, workers=1)


def test_on_real_data_with_labels():
    table = pd.DataFrame(one()).assign(site=lambda d: d.W.map(dict(enumerate("abcd"))))
    entry = POISSON | {"unknowns": {"eta": "~ site + C(A) + M"}}
    found = simstudy.fit(table, method={"mine": entry})["mine"]
    expected = simstudy.fit(table, "K ~ site + C(A) + M", method="glm", family="poisson")["glm"]
    assert list(found.table.index) == [f"eta[{term}]" for term in expected.table.index]
    assert_allclose(found.table, expected.table, 1e-6)
    assert found.diagnostics["rows_dropped"].item() == table.M.isna().sum()
