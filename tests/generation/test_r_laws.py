from pathlib import Path

import numpy as np
import pandas
import pytest
from support.studies import draw

PRINTED = pandas.read_csv(Path(__file__).parent / "fixtures/r_laws.csv", index_col="expression")


@pytest.mark.thorough
@pytest.mark.parametrize("text", PRINTED.index)
def test_draws_and_the_stream_after_them_are_rs(text):
    data = draw({"i": "subject()", "x": text, "u": "uniform()"}, n=5000, rng="r", seed=12)
    printed = PRINTED.loc[text]
    np.testing.assert_allclose(data.x[-4:], np.array(printed["last"].split(), float), rtol=1e-11)
    assert (data.x * data.i).sum() == pytest.approx(printed["sum"], rel=1e-10)
    assert data.u[0] == pytest.approx(printed["following"], rel=1e-13)
