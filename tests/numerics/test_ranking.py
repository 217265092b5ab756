import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from simstudy.numerics.ranking import dense_ranks

VALUES = st.one_of(
    st.lists(st.integers(-3, 9).map(float), max_size=12),
    st.lists(st.sampled_from([-0.0, 0.0, 0.5, 1e300, -1e300, 2.0, np.inf, np.nan]), max_size=12),
)


@given(st.lists(VALUES, min_size=1, max_size=4))
def test_codes_are_those_of_numpys_unique_whatever_the_padding(rows):
    padded = np.array([row + [0.25] * (12 - len(row)) for row in rows])
    ranks = dense_ranks(padded, np.array([len(row) for row in rows]))
    for row, codes, count in zip(rows, *ranks, strict=True):
        distinct, expected = np.unique(row if np.isfinite(row).all() else [], return_inverse=True)
        assert count == len(distinct)
        assert codes.tolist() == expected.tolist() + [0] * (12 - len(expected))
