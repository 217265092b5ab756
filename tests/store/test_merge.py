import random
import shutil
import tracemalloc

import pytest
import xarray
from support.kills import killed_after
from support.studies import assert_same_replicates, files_of, small
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app

STUDY = small(grid={"n": [6, 30], "rho": 0}, replicates=23, estimands={"X": "2 + mean(U)"})
STUDY["data"]["Z"] = "bernoulli(0.2)"  # Constant in some small samples, whose fits fail.


def run_parts(folder, count, study=STUDY, **options):
    parts = [folder / f"{index}.zarr" for index in range(1, count + 1)]
    for index, part in enumerate(parts, start=1):
        simstudy.run(study, part, part=(index, count), workers=1, **options)
    return parts


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    return run_parts(tmp_path_factory.mktemp("parts"), 5)


@pytest.fixture(scope="module")
def whole():
    return simstudy.run(STUDY, workers=1)


def assert_is(merged, whole):
    assert_same_replicates(whole, merged)
    xarray.testing.assert_identical(merged.summary, whole.summary)
    assert simstudy.status(merged).equals(simstudy.status(whole))


@pytest.mark.filterwarnings("ignore:.* is partial")
@pytest.mark.parametrize("seed", range(2))
def test_any_order_with_repeats_and_in_several_calls_gives_one_run(parts, whole, tmp_path, seed):
    before = files_of(parts[0].parent)
    random.Random(seed).shuffle(order := parts * 2)
    for some in order[:2], order[2:3], order[3:]:
        merged = simstudy.merge(some, tmp_path)
    assert_is(merged, whole)
    assert files_of(parts[0].parent) == before


def test_missing_parts_are_listed_and_the_rest_are_used(parts, whole, tmp_path):
    output = (
        CliRunner()
        .invoke(app, ["merge", *map(str, [parts[4], parts[1]]), "--out", str(tmp_path)])
        .output
    )
    assert output.rstrip().endswith(": 1,3-4")
    assert "1,3-4" in CliRunner().invoke(app, ["status", str(tmp_path)]).output
    merged = simstudy.open(tmp_path)
    done = sum(simstudy.status(part)["done"] for part in (parts[1], parts[4]))
    assert merged.summary.n_pending.values.ravel().tolist() == (23 - done).tolist()
    held = whole.replicates.where(merged.replicates.status.notnull())
    xarray.testing.assert_allclose(
        merged.summary.bias, (held.estimate - held.truth).mean("replicate")
    )
    assert_is(simstudy.run(STUDY, tmp_path, workers=1), whole)
    assert merged.missing_parts == []


def test_a_folder_stands_for_its_parts_and_an_unfinished_one_is_listed(parts, tmp_path):
    folder = shutil.copytree(parts[0].parent, tmp_path / "parts")
    (folder / "2.zarr/replicates/e0/c/0/0/0").unlink()
    shutil.rmtree(folder / "4.zarr")
    (folder / "4.zarr").mkdir()
    (folder / "4.zarr/.lock").touch()  # Its job was killed as it began.
    with pytest.warns(match="merge them: 2,4$"):
        simstudy.merge(folder, tmp_path / "study.zarr")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 4}, "seed was"),
        ({"estimands": {"X": "mean(U)"}}, "other truth"),
        ({"estimators": {"OLS": {"method": "ols", "formula": "Y ~ X + Z"}}}, "OLS: formula was"),
    ],
)
def test_a_part_of_another_study_is_refused(parts, tmp_path, changes, message):
    other = simstudy.run(STUDY | changes, tmp_path / "other", part="2/5", workers=1)
    with pytest.raises(simstudy.StoreError, match=message):
        simstudy.merge([parts[0], other], tmp_path / "new")
    assert not (tmp_path / "new").exists()
    simstudy.merge(parts, tmp_path / "old")
    before = files_of(tmp_path / "old")
    with pytest.raises(simstudy.StoreError, match=message):
        simstudy.merge(other, tmp_path / "old")
    assert files_of(tmp_path / "old") == before


def test_parts_extend_a_pilot(parts, whole, tmp_path):
    simstudy.run(STUDY, tmp_path, replicates=5, where="n == 30", workers=1)
    assert_is(simstudy.merge(parts[::-1], tmp_path), whole)


@pytest.mark.thorough
@pytest.mark.parametrize("writes", [1, 5, 6, 9, 20, 60])
def test_a_merge_that_is_killed_loses_nothing(parts, whole, tmp_path, writes):
    with killed_after(writes):
        simstudy.merge(parts, tmp_path)
    assert_is(simstudy.merge(parts, tmp_path), whole)


@pytest.mark.thorough
def test_ten_times_the_parts_take_no_more_memory(tmp_path):
    study = small(grid={"n": 10, "rho": 0}, replicates=20_000)
    del study["estimators"]["TSLS"]
    whole, peaks = simstudy.run(study, workers=1), []
    assert whole.summary.status == "complete"
    for count in 10, 100:
        run_parts(tmp_path / f"parts-{count}", count, study)
        tracemalloc.start()
        merged = simstudy.merge(tmp_path / f"parts-{count}", tmp_path / f"{count}.zarr")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert_is(merged, whole)
    assert peaks[1] < 1.5 * peaks[0]
