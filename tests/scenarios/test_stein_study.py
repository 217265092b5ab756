import numpy as np
import pytest

import simstudy

REPLICATES, REFERENCE_REPLICATES = 20_000, 100_000
# RMSEs of OLS, TSLS and SPSL at n = 100, 300 and 500, from an independent implementation that
# agrees with the authors' R package SteinIV. None marks a value too unstable to be a target.
REFERENCE = {
    (0.01, 0): [(0.097, None, 0.339), (0.056, None, 0.333), (0.043, None, 0.332)],
    (0.01, 0.25): [(0.114, None, 0.339), (0.083, None, 0.333), (0.075, None, 0.329)],
    (0.01, 0.5): [(0.264, None, 0.392), (0.255, None, 0.387), (0.253, None, 0.383)],
    (0.25, 0): [(0.098, None, 0.286), (0.056, None, 0.200), (0.043, 0.240, 0.157)],
    (0.25, 0.25): [(0.115, None, 0.283), (0.085, None, 0.200), (0.077, 0.236, 0.159)],
    (0.25, 0.5): [(0.271, None, 0.309), (0.262, None, 0.234), (0.260, 0.223, 0.199)],
    (0.5, 0): [(0.101, 0.269, 0.186), (0.058, 0.147, 0.108), (0.045, 0.113, 0.083)],
    (0.5, 0.25): [(0.121, 0.264, 0.187), (0.090, 0.145, 0.114), (0.083, 0.111, 0.091)],
    (0.5, 0.5): [(0.294, 0.253, 0.224), (0.284, 0.137, 0.144), (0.283, 0.104, 0.112)],
}
ROUNDING = 0.0005


@pytest.fixture(scope="module")
def summary():
    return simstudy.run("stein", replicates=REPLICATES).summary.sel(term="S")


def test_rmses_agree_with_the_reference(summary):
    for (kappa, eta), figures in REFERENCE.items():
        cell = summary.sel(kappa=kappa, eta=eta)
        error = cell.rmse_mcse * np.sqrt(1 + REPLICATES / REFERENCE_REPLICATES)
        gap = abs(cell.rmse - np.array(figures, dtype=float))
        assert not (gap > 4 * error + ROUNDING).any(), (kappa, eta)
    assert (summary.n_ok == REPLICATES).all()


def test_tsls_with_the_weakest_instruments_is_marked_unstable(summary):
    assert summary.unstable.sel(estimator="TSLS", kappa=0.01).all()
    assert not summary.unstable.sel(estimator=["OLS", "SPSL"]).any()
