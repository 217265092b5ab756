from unittest import mock

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from simstudy.analysis.statistics import quantiles as module
from simstudy.analysis.statistics.quantiles import quantiles

VALUES = st.lists(st.floats() | st.sampled_from([0.0, -0.0, 1.0, 1 + 2e-16]), max_size=40)


@settings(max_examples=100, deadline=None)
@given(VALUES, st.sampled_from([1, 5, 100]), st.integers(1, 7))
def test_ranks_equal_sorting_however_little_is_held(values, held, step):
    values = np.array([*values, 2.0])
    expected = np.sort(values[~np.isnan(values)])
    ranks = range(0, len(expected), step)
    pieces = [{"x": piece} for piece in np.array_split(values, 3)]
    with mock.patch.object(module, "MOST_SELECTED", held):
        found = module.order_statistics(lambda: pieces, {"x": len(expected)}, {"x": ranks})
    assert found["x"] == {rank: expected[rank] for rank in ranks}


def test_sorted_and_tied_series_of_any_length_match_numpy():
    rng = np.random.default_rng(1)
    for values in (np.arange(200_000.0), np.zeros(200_000), rng.poisson(2, 200_001) * 1.0):
        found = quantiles(lambda v=values: [{"x": v}], {"x": len(values)}, {"x": (0.1, 0.5)})
        for p in (0.1, 0.5):
            np.testing.assert_allclose(found["x", p].value, np.quantile(values, p), rtol=1e-14)
