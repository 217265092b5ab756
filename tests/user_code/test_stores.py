"""Edited code and the store: what is refused, what is kept, and what the release wrote."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import simstudy
from simstudy.jobs.jobs import Task

RELEASED = Path(__file__).with_name("format_1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    with tarfile.open(RELEASED / "study.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Task, "runs_user_code", False)  # It saves starting a process each time.


def edit(file, old, new):
    Path(file).write_text(Path(file).read_text().replace(old, new))


def run(replicates, store="study.zarr", **consent):
    results = simstudy.run("study.yaml", store, replicates=replicates, workers=1, **consent)
    return results.replicates.estimate.values


def test_a_store_of_the_release_extends_unless_a_result_is_now_read_otherwise():
    with pytest.raises(simstudy.StoreError, match="with_df: code was edited, or") as refusal:
        run(5)
    assert "slope" not in str(refusal.value)
    np.testing.assert_array_equal(run(5, recompute="with_df"), run(5, "fresh.zarr"))
    assert (simstudy.replay("study.zarr", replicate=1).table.stored == "same").all()


def test_an_edit_since_the_release_is_noticed():
    edit("helpers.py", "[0]", "[1]")
    with pytest.raises(simstudy.StoreError, match="slope: code was edited"):
        run(5, recompute="with_df")


def test_results_are_kept_on_request_until_the_next_edit():
    before = run(3, recompute="with_df")
    edit("helpers.py", "[0]", "[0] + 1")
    edit("mine.py", "SCALE[1] *", "2 *")
    with pytest.raises(simstudy.StoreError, match=r"(?s)data: code was edited.*keep_results"):
        run(4)
    with pytest.raises(simstudy.StoreError, match=r"with_df: code was edited in helpers\.py"):
        run(4, keep_results=["data", "slope"])
    run(4, keep_results=["data", "slope", "with_df"])
    edit("study.yaml", "  slope:", "  renamed:")
    after = simstudy.run("study.yaml", "study.zarr", replicates=5, workers=1).replicates
    kept = after.estimate.sel(estimator="renamed").values.ravel()
    np.testing.assert_array_equal(kept[:3], before[0].ravel())
    edit("helpers.py", "+ 1", "+ 2")
    with pytest.raises(simstudy.StoreError, match=r"renamed: code was edited in helpers\.py"):
        run(6)
