"""A store that release 0.1.0 wrote from study.yaml. Never rewrite it: users hold such stores."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray

import simstudy

FIXTURE = Path(__file__).parent / "format_1"


@pytest.fixture
def store(tmp_path):
    with tarfile.open(FIXTURE / "study.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    return tmp_path / "study.zarr"


def test_it_opens_whole(store):
    results, written = simstudy.open(store), xarray.open_zarr(store).load()
    for name, values in written.items():
        is_corrected = (values == 0) & name.endswith("_mcse")  # A share of 0 or 1 is not exact.
        xarray.testing.assert_allclose(results.summary[name].where(~is_corrected, values), values)
    replicates = results.replicates.load()
    assert int(replicates.status.count()) == 108
    np.testing.assert_allclose((replicates.estimate - 2).mean("replicate"), written.bias)
    assert (replicates.lower > replicates.upper).sel(estimator="AR").any()
    assert "'Z' is constant" in simstudy.status(results).to_string()


def test_it_extends_to_what_a_new_run_gives(store):
    before = simstudy.open(store).replicates.load()
    extended = simstudy.run(FIXTURE / "study.yaml", store, replicates=20).replicates.load()
    xarray.testing.assert_equal(extended.isel(replicate=slice(12)), before)
    # Sums round differently from one processor to another; the random numbers do not differ.
    new = simstudy.run(FIXTURE / "study.yaml", replicates=20).replicates.load()
    added = ["p_value", "df"]  # The release stored neither.
    xarray.testing.assert_allclose(extended.drop_vars(added), new.drop_vars(added), rtol=1e-7)
    later = {"replicate": slice(12, None)}
    xarray.testing.assert_allclose(extended.isel(later), new.isel(later), rtol=1e-7)


def test_a_replay_is_the_same_though_its_sums_round_differently(store):
    replayed = simstudy.replay(store, replicate=1, where='n == 30 and errors == "normal"')
    assert list(replayed.table["stored"]) == ["same"] * 3
