import numpy as np
import pytest
import xarray as xr
from support.regression_study import regression_study

import simstudy
from simstudy.api.planning import run_to_precision
from simstudy.errors import InputError


def counts(precision):
    return precision.results.summary["n_ok"].values.ravel()


def test_each_cell_gets_what_it_needs():
    precision = run_to_precision(regression_study(), {"bias": 0.002})
    assert precision.met
    assert (precision.results.summary["bias_mcse"] <= 0.002).all()
    np.testing.assert_allclose(counts(precision), (np.array([0.2, 0.1]) / 0.002) ** 2, rtol=0.2)


def test_workers_and_interruptions_change_nothing(tmp_path):
    study, targets = regression_study(), ["coverage=0.004", "sd=0.003"]
    whole = run_to_precision(study, targets, workers=1)
    simstudy.run(study, out=tmp_path / "a.zarr", replicates=333, where="n == 28")
    resumed = run_to_precision(study, targets, out=tmp_path / "a.zarr", workers=2)
    xr.testing.assert_equal(whole.results.summary, resumed.results.summary)
    assert whole.notes == resumed.notes


def test_the_cap_is_reported_by_cell():
    precision = run_to_precision(regression_study(), {"bias": 0.004}, cap=1000)
    assert not precision.met
    assert counts(precision)[0] == 1000 > counts(precision)[1]
    assert "met in 1 of 2 cells" in precision.notes[0]
    assert precision.notes[1].startswith("Hit the cap of 1,000 where n = 28: OLS's bias")


def test_an_absurd_target_stops_at_the_cap():
    assert (
        list(counts(run_to_precision(regression_study(), {"bias": 1e-300}, cap=300))) == [300] * 2
    )


def test_replicates_beyond_the_need_are_kept_and_mentioned(tmp_path):
    simstudy.run(regression_study(), out=tmp_path / "a.zarr")
    precision = run_to_precision(regression_study(), {"bias": 0.1}, out=tmp_path / "a.zarr")
    assert list(counts(precision)) == [1000, 1000]
    assert "already held more" in precision.notes[-1]


def test_a_proportion_without_events_does_not_stop_at_once():
    precision = run_to_precision(regression_study(), {"failure_rate": 0.001}, where="n == 28")
    assert np.nanmax(counts(precision)) > 1400


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        (["coverage"], "positive target"),
        (["bias=-1"], "positive target"),
        (["covrage=0.1"], "did you mean 'coverage'"),
        (["n_ok=3"], "no Monte Carlo standard error"),
        (["weight_mean=0.1"], "no estimator gives"),
    ],
)
def test_mistakes_are_named(targets, message):
    with pytest.raises(InputError, match=message):
        run_to_precision(regression_study(), targets)
