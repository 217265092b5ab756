import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri

from simstudy.generation.r.stream import RStreams

FIXTURE = Path(__file__).parent / "fixtures" / "r_stream.csv"
PRINTED = list(csv.DictReader(FIXTURE.read_text().splitlines()[1:]))
VARYING = np.array([0, 1, 0.5, 0.001, 0.999, *np.arange(1, 36) / 36])
DRAWS = {
    "normal": RStreams.standard_normal,
    "uniform": RStreams.uniform,
    "exponential": RStreams.standard_exponential,
    "bernoulli": lambda streams, size: streams.bernoulli(0.7, size),
    "varying_bernoulli": lambda streams, size: streams.bernoulli(VARYING, size),
}


@pytest.mark.parametrize("seed", [0, 1, 2, 3, -7, 2147483647])
def test_draws_are_those_that_r_prints(seed):
    streams = RStreams(seed - 5, first=3, count=4)
    rows = [row for row in PRINTED if int(row["seed"]) == seed]
    assert len(rows) == 6
    for row in rows:
        ours = DRAWS[row["draw"]](streams, int(row["size"]))[2, -40:]
        np.testing.assert_allclose(ours, np.array(row["value"].split(), float), rtol=1e-15)


def test_normals_invert_two_uniforms():
    pairs = RStreams(1, 0, 2).uniform(100_000)
    p = (np.floor(pairs[:, ::2] * 2**27) + pairs[:, 1::2]) / 2**27
    np.testing.assert_allclose(RStreams(1, 0, 2).standard_normal(50_000), ndtri(p), rtol=1e-14)


def test_certain_and_impossible_probabilities_use_no_draw():
    streams = RStreams(1, 0, 2)
    drawn = streams.bernoulli(np.array([[0, 1, np.nan, 1.5], [0.5, 1, 0.5, 0]]), 4)
    np.testing.assert_array_equal(drawn[0], [0, 1, np.nan, np.nan])
    fresh = RStreams(1, 0, 2).uniform(3)
    np.testing.assert_array_equal(drawn[1, ::2], fresh[1, :2] >= 0.5)
    np.testing.assert_array_equal(streams.uniform(1)[:, 0], [fresh[0, 0], fresh[1, 2]])


@settings(deadline=None, max_examples=25)
@given(st.integers(0, 2**31), st.lists(st.integers(0, 700), min_size=1, max_size=4))
def test_a_stream_does_not_depend_on_how_it_is_cut(seed, sizes):
    streams = RStreams(seed, 0, 3)
    pieces = np.hstack([streams.standard_normal(size) for size in sizes])
    np.testing.assert_array_equal(pieces[2], RStreams(seed, 2, 1).standard_normal(sum(sizes))[0])
