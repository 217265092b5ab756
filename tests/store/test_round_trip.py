import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import simstudy
from simstudy.errors import StoreError
from simstudy.store.cube import read_cube
from simstudy.store.lazy import lazy_replicates
from simstudy.store.location import LocalFiles
from simstudy.store.manifest import CellRecord, EstimatorRecord, Manifest
from simstudy.store.reader import BLOCK, Store
from simstudy.store.replicates import FAILED, Replicates, message_id
from simstudy.store.writer import StoreWriter

TOTAL = 2 * BLOCK + 5
ESTIMATES = np.random.default_rng(1).normal(size=TOTAL)
FAILS = ESTIMATES > 3.5


def manifest():
    cells = [
        CellRecord(levels={"shape": shape, "n": n}, truths={"x": 0}, requested={"A": TOTAL})
        for shape, n in [("flat", 10), ("steep", 20)]
    ]
    return Manifest(
        name="study",
        factors={"shape": ["flat", "steep"], "n": [10, 20]},
        terms=["x"],
        estimators=[EstimatorRecord(label="A", terms=["x"])],
        cells=cells,
    )


def piece(first, stop):
    fails, estimates = FAILS[first:stop], ESTIMATES[first:stop]
    return Replicates(
        first,
        np.where(fails, FAILED, 0.0),
        values={("estimate", "x"): np.where(fails, np.nan, estimates), ("df", "x"): estimates + 9},
        diagnostics={"twice": 2 * estimates},
        message=fails * float(message_id("too big")) if fails.any() else None,
        texts={message_id("too big"): "too big"} if fails.any() else {},
    )


def write(location, cuts=()):
    with StoreWriter(location) as writer:
        writer.write_manifest(manifest())
        for first, stop in zip([0, *cuts], [*cuts, TOTAL], strict=True):
            writer.append(1, "A", piece(first, stop))
    return Store(location)


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_replicates_come_back(tmp_path):
    store = write(tmp_path)
    read = store.read(1, "A")
    np.testing.assert_array_equal(read.values["estimate", "x"], np.where(FAILS, np.nan, ESTIMATES))
    np.testing.assert_array_equal(read.values["df", "x"], ESTIMATES + 9)
    np.testing.assert_array_equal(read.diagnostics["twice"], 2 * ESTIMATES)
    assert [store.message(m) for m in read.message[read.failed]] == ["too big"] * FAILS.sum()
    assert (store.done(0, "A"), store.done(1, "A")) == (0, TOTAL)
    assert len(store.read(0, "A")) == 0
    assert len(store.read(1, "A", stop=BLOCK + 1)) == BLOCK + 1


def test_zarr_reads_the_shards(tmp_path):
    write(tmp_path)
    array = zarr.open_array(tmp_path / "replicates" / "e0", mode="r")
    field = array.attrs["fields"].index("twice")
    np.testing.assert_array_equal(array[1, field], 2 * ESTIMATES)
    np.testing.assert_array_equal(array[1, array.attrs["fields"].index("df[x]")], ESTIMATES + 9)
    assert np.isnan(array[0, 0]).all()


@settings(max_examples=8)
@given(cuts=st.sets(st.integers(1, TOTAL - 1) | st.sampled_from([BLOCK, BLOCK + 1]), max_size=5))
def test_the_files_do_not_depend_on_how_the_work_was_cut(tmp_path_factory, cuts):
    whole, cut = tmp_path_factory.mktemp("whole"), tmp_path_factory.mktemp("cut")
    write(whole)
    write(cut, sorted(cuts))
    assert contents(whole) == contents(cut)


def test_statuses_are_read_without_the_estimates(tmp_path, monkeypatch):
    store = write(tmp_path)
    sizes, read = [], LocalFiles.read
    monkeypatch.setattr(
        LocalFiles,
        "read",
        lambda *args: sizes.append(len(content := read(*args) or b"")) or content,
    )
    assert store.read(1, "A", only={"message"}).failed.sum() == FAILS.sum()
    assert sum(sizes) < ESTIMATES.nbytes / 10


def test_lazy_replicates_are_labelled(tmp_path):
    replicates = lazy_replicates(write(tmp_path))
    assert replicates.estimate.chunks is not None
    twice = replicates.twice.sel(estimator="A")
    np.testing.assert_array_equal(twice.sel(shape="steep", n=20), 2 * ESTIMATES)
    assert twice.sel(shape="steep", n=10).isnull().all()


def test_xarray_opens_the_cube_without_a_warning_until_it_is_stale(tmp_path):
    cube = xarray.Dataset({"bias": ("shape", [0.1, 0.2])}, coords={"shape": ["flat", "steep"]})
    with warnings.catch_warnings(action="error"), StoreWriter(tmp_path) as writer:
        writer.write_manifest(manifest())
        writer.write_summary(cube)
        assert xarray.open_zarr(tmp_path).bias.sel(shape="steep") == 0.2
        xarray.testing.assert_identical(read_cube(writer.files), cube)
        writer.append(0, "A", piece(0, 3))
        assert read_cube(writer.files) is None


def test_a_gap_counts_as_pending_and_changes_no_measure(tmp_path):
    def summary(folder, stretches):
        with StoreWriter(folder) as writer:
            writer.write_manifest(
                manifest().model_copy(update={"measures": {"q": "quantile(estimate, 0.1)"}})
            )
            for first, replicates in stretches:
                writer.append(1, "A", replace(replicates, first=first))
            assert sum(map(len, writer.missing(1, "A", range(TOTAL)))) == TOTAL - 305
        return simstudy.open(folder).summary

    early, late = piece(BLOCK + 10, BLOCK + 310), piece(2 * BLOCK, TOTAL)
    apart = summary(tmp_path / "apart", [(late.first, late), (early.first, early)])
    xarray.testing.assert_allclose(apart, summary(tmp_path / "close", [(0, early), (300, late)]))


def test_a_second_writer_is_refused(tmp_path):
    with StoreWriter(tmp_path), pytest.raises(StoreError, match="another run"):
        StoreWriter(tmp_path).__enter__()


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    for location in tmp_path, tmp_path / "thesis.tex":
        with pytest.raises(StoreError, match="not a simstudy store"):
            write(location)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


@pytest.mark.parametrize("keep", [0, 100, 20_000])
def test_a_truncated_shard_is_named(tmp_path, keep):
    store = write(tmp_path)
    shard = tmp_path / "replicates/e0/c/1/0/1"
    shard.write_bytes(shard.read_bytes()[:keep])
    with pytest.raises(StoreError, match="e0/c/1/0/1 is damaged"):
        store.read(1, "A")


def test_a_later_format_is_refused(tmp_path):
    write(tmp_path)
    path = tmp_path / "replicates/zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"]["format_version"] += 1
    path.write_text(json.dumps(metadata))
    with pytest.raises(StoreError, match="upgrade simstudy"):
        Store(tmp_path)
