"""The samplers' building blocks, against SciPy and ArviZ."""

import numpy as np
import pytest
from scipy import integrate, signal, special

from simstudy.estimators.bayes.chains import effective_size, split_r_hat
from simstudy.estimators.bayes.latent import upper_quantiles, upper_tails
from simstudy.estimators.bayes.priors import concentration


def test_tails_keep_their_digits_far_out():
    z = np.append(np.linspace(-35, 35, 20_001), -np.inf)
    tails = np.empty_like(z)
    upper_tails(z, tails)
    np.testing.assert_allclose(tails, special.ndtr(-z), rtol=1e-9)


def test_quantiles_keep_their_digits_far_out():
    p = np.concatenate([np.geomspace(1e-260, 0.5, 10_000), np.linspace(1e-3, 1 - 1e-12, 10_000)])
    z = np.empty_like(p)
    upper_quantiles(p, z)
    np.testing.assert_allclose(z, -special.ndtri(p), rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("autocorrelation", [-0.5, 0, 0.6, 0.99])
@pytest.mark.parametrize(("chains", "length", "gap"), [(4, 1000, 0), (2, 301, 0), (3, 200, 2)])
def test_ess_and_r_hat_match_arviz(autocorrelation, chains, length, gap, arviz):
    noise = np.random.default_rng(0).normal(size=(chains, length))
    draws = signal.lfilter([1], [1, -autocorrelation], noise) + gap * np.arange(chains)[:, None]
    assert effective_size(draws) == pytest.approx(arviz.ess(draws, method="mean"))
    assert split_r_hat(draws) == pytest.approx(arviz.rhat(draws, method="split"))


def test_constant_chains_agree_only_if_they_are_equal():
    assert split_r_hat(np.ones((2, 50))) == 1
    assert split_r_hat(np.ones((2, 50)) * [[1], [2]]) == np.inf


@pytest.mark.parametrize("k", [1, 2, 10])
def test_the_concentration_given_k_matches_quadrature(k):
    def moment(power):
        def density(nu):
            return (3.3 - nu) ** 0.8 * nu ** (k + power) * special.beta(nu, 300)

        return integrate.quad(density, 0.01, 3.3, epsabs=0)[0]

    law, grid = concentration(300, (0.01, 3.3), 0.8), (np.arange(10_000) + 0.5) / 10_000
    mean = moment(1) / moment(0)
    assert law.birth_odds[k] == pytest.approx(mean, rel=1e-5)
    assert law.quantiles(np.full(10_000, k), grid).mean() == pytest.approx(mean, rel=1e-3)


@pytest.mark.parametrize(("n", "printed"), [(100, 5), (300, 3.3), (500, 2.9)])
def test_the_default_range_of_the_concentration_is_close_to_lus(n, printed):
    assert concentration(n, None, 0.8).edges[-1] == pytest.approx(printed, rel=0.03)
