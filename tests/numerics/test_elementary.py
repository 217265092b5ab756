import numpy as np
import pytest
from scipy import stats
from scipy.special import erfcx

from simstudy.numerics import special
from simstudy.numerics.jit import kernel
from simstudy.numerics.random import add_inverted

WIDE = np.geomspace(1e-200, 1e200, 2001)
PEERS = {
    "exp": (np.linspace(-300, 300, 2001), np.exp),
    "log": (np.r_[WIDE, np.linspace(0.5, 2, 2001)], np.log),
    "log1p": (WIDE, np.log1p),
    "mills_ratio": (
        np.geomspace(1e-9, 1e9, 2001),
        lambda z: erfcx(z / 2**0.5) * (np.pi / 2) ** 0.5,
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", PEERS)
def test_each_function_keeps_all_but_its_last_digits(name):
    function, (points, peer) = getattr(special, name), PEERS[name]
    call = kernel(lambda x: function(x))
    np.testing.assert_allclose([call(x) for x in points], peer(points), rtol=3e-14)


@pytest.mark.thorough
def test_inversion_gives_poisson_quantiles():
    work = np.random.default_rng(0).random((3, 1000)) * [[1], [30], [0]]
    expected, counts = stats.poisson.ppf(work[0], work[1]), np.zeros(1000)
    kernel(lambda work, out: add_inverted(work, out))(work, counts)
    np.testing.assert_array_equal(counts, expected)
