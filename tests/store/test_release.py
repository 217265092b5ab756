"""A second store that release 0.1.0 wrote, from release/study.yaml. Never rewrite it.

Only the folder that its manifest names has been replaced, by /study.
"""

import contextlib
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from support.studies import files_of, with_data

import simstudy
from simstudy.store.writer import StoreWriter

FIXTURE = Path(__file__).parent / "release"


@pytest.fixture
def store(tmp_path):
    shutil.copytree(FIXTURE, tmp_path, dirs_exist_ok=True)
    with tarfile.open(FIXTURE / "study.tar.gz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(tmp_path)
    return tmp_path / "study.zarr"


def scenario(store, *, without=("imputed", "Bayes", "own"), effect=1):
    lines = (FIXTURE / "study.yaml").read_text().splitlines()
    text = "\n".join(line for line in lines if line.split(":")[0].strip() not in without)
    text = text.replace(", W: 0.2", "") if "imputed" in without else text
    (path := store.with_name("edited.yaml")).write_text(
        text.replace("effect: 1", f"effect: {effect}")
    )
    return path


def test_it_is_sound_and_its_messages_are_grouped(store):
    assert simstudy.verify(store).ok
    ((kind, text, count, _),) = simstudy.status(store).loc[(40, "own"), "messages"]
    assert (kind, count) == ("warned", simstudy.status(store).loc[(40, "own"), "warned"])
    assert count > 1
    assert "the mean of X is <0." in text


def test_corrected_methods_are_not_extended(store):
    before = files_of(store)
    with pytest.raises(simstudy.StoreError, match=r"recompute=\['imputed', 'Bayes'\]") as refusal:
        simstudy.run(store.with_name("study.yaml"), store, replicates=20)
    assert str(refusal.value).count("another version of the method") == 2
    assert files_of(store) == before


def test_it_extends_with_the_rejection_rates_of_a_new_run(store):
    path = scenario(store)
    extended = simstudy.run(path, store, replicates=60)
    new = simstudy.run(path, replicates=60).summary
    assert int(extended.replicates.p_value.sel(estimator="OLS").count()) == 2 * 50
    measures = ["rejection_rate", "rejection_rate_mcse", "bias", "coverage"]
    same = extended.summary[measures].sel(estimator=["OLS"], term=["X"])
    xarray.testing.assert_allclose(same, new[measures])
    assert ((new.rejection_rate > 0) & (new.rejection_rate < 1)).all()
    assert simstudy.verify(store).ok


def test_its_changed_truth_is_noticed(store):
    changed = simstudy.run(scenario(store, effect=0), store).replicates
    assert (changed.truth.sel(estimator=["OLS", "own", "Bayes"], term="X") == 0).all()


def test_it_can_be_pruned_before_any_run(store):
    path = store / "replicates/zarr.json"  # As the release would leave it after a smaller run.
    path.write_text(path.read_text().replace("n: [40, 60]", "n: [60]"))
    before = simstudy.open(store).summary
    assert simstudy.prune(store).cells == [{"n": 40}]
    xarray.testing.assert_equal(simstudy.open(store).summary, before.sel(n=[60]))
    assert "the mean of X is" in simstudy.status(store).loc[(60, "own"), "messages"][0][1]


@pytest.mark.thorough
def test_own_code_extends_and_a_corrected_method_is_recomputed(store):
    path = scenario(store, without=["Bayes"])
    before = simstudy.open(store).replicates.estimate.sel(estimator="own").values
    extended = simstudy.run(path, store, replicates=12, recompute="imputed", workers=1).replicates
    np.testing.assert_array_equal(extended.estimate.sel(estimator="own")[..., :10], before)
    new = simstudy.run(path, replicates=12, workers=1).replicates.estimate
    xarray.testing.assert_allclose(extended.estimate.sel(estimator=new.estimator), new)


@pytest.mark.parametrize("pattern", ["n/c/0", "replicates/e0/zarr.json", "*/messages/*/zarr.json"])
def test_a_lost_file_is_named_and_mended(store, pattern):
    lost = min(store.glob(pattern))
    lost.unlink()
    assert simstudy.open(store).store.manifest.factors == {"n": [40, 60]}
    found = simstudy.verify(store, repair=True)
    assert any(str(lost.relative_to(store)).startswith(each.file) for each in found.damage)
    assert simstudy.verify(store).ok
    assert xarray.open_zarr(store).n.values.tolist() == [40, 60]


@pytest.mark.parametrize(
    ("sd", "is_the_same"), [("subject() > 2", False), ("0", True), ("B + 1", True)]
)
def test_a_store_is_not_extended_where_rs_stream_was_corrected(sd, is_the_same, tmp_path):
    data = {"B": "bernoulli((subject() > 1)/2)", "X": f"normal(0, {sd})", "Y": "normal(0, 1)"}
    study = with_data(data, 8, rng="r")
    simstudy.run(study, tmp_path, replicates=3, workers=1)
    with StoreWriter(tmp_path) as writer:
        writer.existing.versions[0]["simstudy"] = "0.1.0"
        writer.write_manifest(writer.existing)
    refusal = pytest.raises(simstudy.StoreError, match="where a draw is certain")
    with contextlib.nullcontext() if is_the_same else refusal:
        simstudy.run(study, tmp_path, replicates=5, workers=1)
