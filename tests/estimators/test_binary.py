import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from scipy.stats import norm
from support.iv_data import altered, assert_identical, blocks, column, iv_design, reasons, subset
from support.stacked import jacobian, stacked_se

from simstudy.estimators.binary import predictor_substitution, residual_inclusion
from simstudy.estimators.glm import logistic

TWO_STAGE = [predictor_substitution, residual_inclusion]
PEERS = {"logit": sm.Logit, "probit": sm.Probit}
each_link = pytest.mark.parametrize("link", PEERS)
each_method = pytest.mark.parametrize("fit", [logistic, *TWO_STAGE], ids=lambda fit: fit.name)
each_two_stage = pytest.mark.parametrize("fit", TWO_STAGE, ids=lambda fit: fit.name)
each_shape = pytest.mark.parametrize(("endogenous", "instruments"), [(1, 1), (1, 3), (2, 3)])


def binary_design(*, n=300, **options):
    design = iv_design(n=n, **options)
    chance = expit(column(design, "Y") / 3 - 0.5)
    return altered(design, "Y", np.random.default_rng(1).random(chance.shape) < chance)


class TwoStages:
    """Both stages of one data set in statsmodels, as functions of all their coefficients."""

    def __init__(self, design, fit, link):
        self.y, self.w, self.x, z = blocks(design)
        self.f, self.include, self.peer = np.hstack([self.w, z]), fit is residual_inclusion, link
        self.alpha = np.linalg.lstsq(self.f, self.x)[0].ravel()
        self.second = self.second_stage(self.alpha).fit(disp=0, tol=1e-12)

    def residuals(self, alpha):
        return self.x - self.f @ alpha.reshape(-1, self.x.shape[1])

    def second_stage(self, alpha):
        v = self.residuals(alpha)
        columns = [self.w, self.x, v] if self.include else [self.w, self.x - v]
        return PEERS[self.peer](self.y, np.hstack(columns))

    def first_scores(self, residuals):
        return (self.f[:, :, None] * residuals[:, None]).reshape(len(self.y), -1)

    def equations(self, parameters):
        alpha, beta = np.split(parameters, [len(self.alpha)])
        second = self.second_stage(alpha).score_obs(beta)
        return np.hstack([self.first_scores(self.residuals(alpha)), second])


@each_link
@pytest.mark.parametrize(("se", "covariance"), [("classical", "nonrobust"), ("robust", "HC0")])
def test_logistic_agrees_with_statsmodels(link, se, covariance):
    design = binary_design(covariates=3)
    y, w, x, _ = blocks(design, 2)
    peer = PEERS[link](y, np.hstack([w, x])).fit(disp=0, cov_type=covariance)
    ours = logistic(design, link=link, se=se)
    np.testing.assert_allclose(ours.estimate[2], peer.params, rtol=1e-7)
    np.testing.assert_allclose(ours.se[2], peer.bse, rtol=1e-7)
    np.testing.assert_allclose([ours.lower[2], ours.upper[2]], peer.conf_int().T, rtol=1e-6)


@each_two_stage
@each_link
@each_shape
def test_estimates_and_sandwich_are_those_of_the_stacked_equations(
    fit, link, endogenous, instruments
):
    design = binary_design(endogenous=endogenous, instruments=instruments)
    peer = TwoStages(design, fit, link)
    ours = fit(design, link=link)
    assert ours.terms == fit.terms(design.model)
    np.testing.assert_allclose(ours.estimate[0], peer.second.params, rtol=1e-6)
    np.testing.assert_allclose(fit(design, link=link, se="naive").se[0], peer.second.bse, rtol=1e-6)
    expected = stacked_se(peer.equations, np.concatenate([peer.alpha, peer.second.params]))
    np.testing.assert_allclose(ours.se[0], expected[len(peer.alpha) :], rtol=1e-6)


@each_two_stage
@each_link
@each_shape
def test_murphy_topel_formula(fit, link, endogenous, instruments):
    design = binary_design(endogenous=endogenous, instruments=instruments)
    peer = TwoStages(design, fit, link)
    beta, v = peer.second.params, peer.residuals(peer.alpha)
    sigma = v.T @ v / len(v)
    v1, v2 = np.kron(np.linalg.inv(peer.f.T @ peer.f), sigma), peer.second.cov_params()
    scores = peer.second.model.score_obs(beta)
    c = scores.T @ jacobian(lambda alpha: peer.second_stage(alpha).loglikeobs(beta), peer.alpha)
    r = scores.T @ peer.first_scores(v @ np.linalg.inv(sigma))
    expected = v2 + v2 @ (c @ v1 @ c.T - r @ v1 @ c.T - c @ v1 @ r.T) @ v2
    ours = fit(design, link=link, se="murphy_topel")
    np.testing.assert_allclose(ours.se[0], np.sqrt(np.diag(expected)), rtol=1e-6)


def test_predictor_substitution_is_the_ratio_of_two_slopes():
    design = binary_design(covariates=0, instruments=1)
    y, w, x, z = blocks(design)
    reduced = np.hstack([w, z])
    ratio = sm.Logit(y, reduced).fit(disp=0).params[1] / sm.OLS(x, reduced).fit().params[1]
    assert predictor_substitution(design).estimate[0, 1] == pytest.approx(ratio)


@pytest.mark.parametrize("se", ["sandwich", "murphy_topel"])
def test_intervals_cover_where_residual_inclusion_is_the_true_model(se):
    design = iv_design(replicates=1000, n=1000, covariates=0, instruments=1)
    rng = np.random.default_rng(2)
    v, noise = rng.normal(size=(2, 1000, 1000))
    x = column(design, "Z0") + v
    design = altered(altered(design, "X0", x), "Y", -0.5 * x + 1.5 * v + noise > 0)
    fit = residual_inclusion(design, link="probit", se=se)
    coverage = np.mean((fit.lower[:, 1] < -0.5) & (fit.upper[:, 1] > -0.5))
    assert abs(coverage - 0.95) < norm.isf(0.001) * np.sqrt(0.95 * 0.05 / 1000)


@each_method
def test_a_covariate_far_from_zero_keeps_its_digits(fit):
    design = binary_design()
    before, after = fit(design), fit(altered(design, "W0", column(design, "W0") + 1e6))
    np.testing.assert_allclose(after.estimate[:, 1:], before.estimate[:, 1:], atol=1e-7)
    np.testing.assert_allclose(after.se[:, 1:], before.se[:, 1:], rtol=1e-6)


@each_method
@each_link
def test_a_replicate_does_not_depend_on_its_batch(fit, link):
    design = binary_design(replicates=5, n=203)
    for replicates in [3], [4, 1]:
        part = fit(subset(design, replicates), link=link)
        assert_identical(part, fit(design, link=link), replicates)


@each_method
@each_link
@pytest.mark.parametrize(
    ("name", "values", "reason"),
    [
        ("Y", lambda d: d["Y"] + 1, "outcome 'Y' is not binary (0 or 1)"),
        ("Y", lambda d: 0, "outcome 'Y' is constant"),
        ("Y", lambda d: d["W0"] > 0, "separation: the model predicts 'Y'"),
        ("W0", lambda d: d["Y"] * (d["W0"] > 1), "separation: the model predicts 'Y'"),
        ("X0", lambda d: 3 * d["W0"], "'X0' is collinear"),
        ("X0", lambda d: np.nan, "'X0' has a missing"),
    ],
)
def test_a_bad_replicate_fails_alone_and_names_the_column(fit, link, name, values, reason):
    design = binary_design()
    data = dict(zip(design.model.columns, design.columns[1], strict=True))
    first, bad, last = reasons(fit(altered(design, name, values(data), replicate=1), link=link), 3)
    assert (first, last) == (None, None)
    assert bad.startswith(reason)


def test_residual_inclusion_needs_a_residual():
    design = binary_design()
    design = altered(design, "X0", column(design, "Z0"))
    assert "leaves 'X0' no residual" in reasons(residual_inclusion(design), 3)[0]
    assert reasons(predictor_substitution(design), 3) == [None] * 3
