"""The papers' estimators that scenarios write as steps, against the papers' own equations."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special
from support.stacked import stacked_se

import simstudy
from simstudy.api.scenarios import load
from simstudy.language.conditions import as_condition

pytestmark = pytest.mark.thorough


def first_replicate(name, **cell):
    """Its data by column, and each estimator's results."""
    results = simstudy.run(name, replicates=2, where=as_condition(cell), workers=1)
    frame = simstudy.generate(name, replicate=0, **cell).astype(float)
    fits = results.replicates.sel(cell).isel(replicate=0).squeeze().load()
    return {name: column.to_numpy() for name, column in frame.items()}, fits


def columns(*values):
    return sm.add_constant(np.column_stack(values))


def equation_8(data, g):
    """Vansteelandt and Didelez's, with the outcome's model fitted by least squares."""

    def total(psi):
        return g @ sm.OLS(data["Y"] - psi * data["X"], columns(data["V"])).fit().resid

    return optimize.brentq(total, -5, 5)


def test_continuous_count_and_several_instruments():
    data, fits = first_replicate("double-robust-instruments", wrong="outcome")
    v, z1, z2 = data["V"], data["Z1"], data["Z2"]
    alpha = sm.OLS(data["X"], columns(v, z1, z1 * v, z2, z2 * v)).fit().params
    continuous = (alpha[2] + alpha[3] * v) * sm.OLS(z1, columns(v, v**2)).fit().resid
    count = (alpha[4] + alpha[5] * v) * sm.Poisson(z2, columns(v)).fit(disp=0).resid
    for label, g in ("continuous", continuous), ("count", count), ("both", continuous + count):
        assert fits.estimate.sel(estimator=label) == pytest.approx(equation_8(data, g))


@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_the_weighted_index_is_equation_9():
    data, fits = first_replicate("double-robust-weighted", spread=0.75, wrong="neither")
    v, z, x = data["V"], data["Z"], data["X"]
    start = fits.estimate.sel(estimator="unweighted").item()
    squares = sm.OLS(data["Y"] - start * x, columns(v)).fit().resid ** 2
    noise = sm.GLM(squares, columns(z, v), sm.families.Gamma(sm.families.links.Log()))
    c, a = noise.fit(tol=1e-12).params, sm.OLS(x, columns(z, v, z * v)).fit().params
    p, arms = sm.Logit(z, columns(v)).fit(disp=0).predict(), np.array([[0], [1]])
    precision, chance = np.exp(-c[0] - c[1] * arms - c[2] * v), np.array([1 - p, p])
    mean = a[0] + a[2] * v + arms * (a[1] + a[3] * v)
    index = precision * (mean - (chance * precision * mean).sum(0) / (chance * precision).sum(0))
    expected = equation_8(data, np.where(z == 1, index[1], index[0]))
    assert fits.estimate.sel(estimator="weighted") == pytest.approx(expected, rel=1e-5)


def test_a_logistic_first_stage():
    data, fits = first_replicate("two-stage-logistic", wrong="exposure")
    p = special.expit(sm.Logit(data["X"], columns(data["Z"], data["V"])).fit(disp=0).fittedvalues)
    substituted = sm.OLS(data["Y"], columns(p, data["V"])).fit().params[1]
    assert fits.estimate.sel(estimator="substituted") == pytest.approx(substituted)
    assert fits.estimate.sel(estimator="as instrument") == pytest.approx(equation_8(data, p))


def test_one_newton_step_all_but_solves_equation_2_7():
    data, fits = first_replicate("measurement-error-modified", delta=0.15)
    s, r, w, x = data["S"], data["R"], data["W"], columns(data["S"], data["T"])
    dose, b = x @ sm.OLS(w[r == 1], x[r == 1]).fit().params, r - data["chance"]

    def equations(parameters):
        effect, delta = parameters[0] + parameters[1] * s, parameters[2]
        residual = data["Y"] - effect * (w - delta * r) - x @ parameters[3:]
        index = b * (dose - delta)
        return np.column_stack([index, index * s, b * effect, x]) * residual[:, None]

    root = optimize.fsolve(lambda point: equations(point).mean(axis=0), [-7, 2, 0, 0, 0, 0])
    se, ours = stacked_se(equations, root)[:2], fits.sel(estimator="one error")
    assert (abs(ours.estimate.values - root[:2]) < 0.1 * se).all()
    np.testing.assert_allclose(ours.se, se, rtol=0.05)


def test_the_trade_off_follows_the_papers_formulas():
    where = "n == 5000 and correlation == 0.8 and abs(delta) == 0.3"
    summary = simstudy.run("measurement-error-tradeoff", replicates=300, where=where).summary
    for label in ("standard", "adjusted"):
        cells = summary.sel(n=5000, correlation=0.8, delta=[-0.3, 0.3], estimator=label)
        assert (abs(cells.rmse - cells[f"{label}_formula"]) < 3.5 * cells.rmse_mcse).all()


def test_the_bootstrap_of_all_steps_is_not_conservative():
    scenario = load("double-robust-instruments").to_mapping()
    both = {key: value for key, value in scenario["estimators"]["both"].items() if key != "se"}
    scenario |= {"estimators": {"both": both | {"bootstrap": 30}}}
    del scenario["expect"]
    summary = simstudy.run(scenario, replicates=200, where='wrong == "outcome"', workers=1).summary
    cell = summary.sel(wrong="outcome").squeeze()
    assert abs(cell.mean_se - cell.sd) < 3.5 * cell.sd_mcse


def test_van_buurens_tables_are_reproduced():
    assert simstudy.reproduce("fimd-imputation", replicates=3000, workers=1).passed
