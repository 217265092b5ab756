import numpy as np
import pytest
from scipy import stats

from simstudy.numerics.special import two_sided_p, upper_quantile

DF = np.r_[np.geomspace(0.5, 1e7, 200), 5, 15, np.inf]


def test_tails_are_scipys():
    t = np.r_[0, np.geomspace(1e-3, 30, 100), -2, np.inf][:, None]
    np.testing.assert_allclose(two_sided_p(t, DF), 2 * stats.t.sf(abs(t), DF), rtol=1e-11)


@pytest.mark.parametrize("probability", [0.3, 0.75, 0.975, 0.9995, 1 - 1e-7])
def test_quantiles_are_scipys(probability):
    expected = stats.t.ppf(probability, DF)
    np.testing.assert_allclose(upper_quantile(probability, DF), expected, rtol=1e-11)


def test_what_is_not_a_number_stays_so():
    assert np.isnan(two_sided_p(np.array([np.nan, 1, 1]), np.array([20, np.nan, -1]))).all()
    assert np.isnan(upper_quantile(0.9, np.array([np.nan, 0, -1]))).all()
