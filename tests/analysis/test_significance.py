import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.stats.multitest import multipletests

from simstudy.analysis.significance import degrees_of_freedom, fisher_test, holm_cutoff, sign_test


@settings(max_examples=5)  # statsmodels collects garbage on every call.
@given(st.lists(st.floats(1e-9, 0.06), min_size=1, max_size=12, unique=True))
def test_holm_rejects_what_statsmodels_does(p_values):
    expected = multipletests(p_values, 0.05, "holm")[0]
    assert [p <= holm_cutoff(p_values, 0.05) for p in p_values] == list(expected)


@given(*[st.integers(0, 300)] * 4)
def test_exact_tests_match_scipy(a, b, c, d):
    tails = [
        stats.fisher_exact([[a, b + 1], [c, d + 1]], side).pvalue for side in ("less", "greater")
    ]
    assert fisher_test(a, a + b + 1, c, c + d + 1) == pytest.approx(min(1, 2 * min(tails)))
    assert sign_test(a + 1, b) == pytest.approx(stats.binomtest(a + 1, a + b + 1).pvalue)


def test_degrees_of_freedom_follow_the_kurtosis():
    normal = np.random.default_rng(1).normal(size=200_000)
    assert degrees_of_freedom(normal, len(normal)) == pytest.approx(200_000, rel=0.05)
    assert degrees_of_freedom(normal**2 - 1, len(normal)) == pytest.approx(200_000 / 7, rel=0.15)
