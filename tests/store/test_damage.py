import os
import shutil
import warnings

import fsspec
import numpy as np
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st
from support.stores import fits, make_store
from support.studies import files_of, small
from typer.testing import CliRunner
from zarr.storage import LocalStore

import simstudy
from simstudy.cli.app import app
from simstudy.store.layout import BLOCK, decode_shard, encode_shard
from simstudy.store.location import LocalFiles, open_files

STUDY = small(grid={"n": [6, 30], "rho": 0}, replicates=12)
STUDY["data"]["Z"] = "bernoulli(0.2)"  # Constant in some small samples, whose fits fail.
FILES = [
    *("replicates/zarr.json", "manifest-copy.json"),
    *("replicates/e1/zarr.json", "replicates/e1/copy.json", "replicates/e1/c/0/0/0"),
    *("zarr.json", "checksums.json", "n/c/0", "bias/c/0/0/0/0", "bias/zarr.json"),
]


def flipped(content, bit):
    altered = bytearray(content)
    altered[bit // 8 % len(content)] ^= 1 << bit % 8
    return bytes(altered)


WAYS = {
    "lost": lambda content: None,
    "emptied": lambda content: b"",
    "truncated": lambda content: content[:-7],
    "zeroed": lambda content: bytes(len(content)),
    "flipped": lambda content: flipped(content, 8 * (len(content) * 4 // 5)),
}


def harm(path, way):
    content = WAYS[way](path.read_bytes())
    path.unlink() if content is None else path.write_bytes(content)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    simstudy.run(STUDY, folder := tmp_path_factory.mktemp("sound"), workers=1)
    return folder


@pytest.fixture
def store(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "study.zarr")


def data_files(folder):
    return {p: content for p, content in files_of(folder).items() if "c" in p.parts}


def cases():
    """Each file in each way. The quick tests take one way for each, and all for a shard."""
    for at, file in enumerate(FILES):
        for turn, way in enumerate(WAYS):
            is_quick = turn == at % len(WAYS) or "e1/c/" in file
            yield pytest.param(file, way, marks=[] if is_quick else pytest.mark.thorough)


@pytest.mark.parametrize(("file", "way"), list(cases()))
def test_damage_is_named_never_believed_and_mended(sound, store, file, way):
    harm(store / file, way)
    is_shard = file.startswith("replicates/e1/c/")
    with warnings.catch_warnings(action="ignore"):
        if is_shard and way != "lost":
            for read in simstudy.status, simstudy.table:
                with pytest.raises(simstudy.StoreError, match=f"{file} is damaged"):
                    read(store)
        elif is_shard:
            assert simstudy.open(store).summary.status == "partial"
        else:
            xarray.testing.assert_equal(simstudy.open(store).summary, simstudy.open(sound).summary)
    assert [each.file for each in simstudy.verify(store, repair=True).damage] == [file]
    assert simstudy.verify(store).ok
    if is_shard:
        simstudy.run(STUDY, store, workers=1)
    assert data_files(store) == data_files(sound)


def test_all_damage_is_listed_at_once_and_one_run_restores_it(tmp_path):
    store = tmp_path / "study.zarr"
    simstudy.run(STUDY, store, replicates=2 * BLOCK + 5, where="n == 6", workers=1)
    before = data_files(store)
    shards = [store / f"replicates/{key}" for key in ("e0/c/0/0/0", "e0/c/0/0/2", "e1/c/0/0/1")]
    for shard in shards:
        harm(shard, "emptied")
    untouched = (store / "replicates/e0/c/0/0/1").stat().st_mtime_ns
    found = CliRunner().invoke(app, ["verify", str(store), "--repair"])
    assert (found.exit_code, found.output.count("it is empty")) == (1, 3)
    assert "replicates 8,192 to 16,383 of TSLS at n = 6" in found.output
    assert CliRunner().invoke(app, ["verify", str(store)]).exit_code == 0
    assert simstudy.status(store)["pending"].tolist() == [BLOCK + 5, BLOCK]
    assert simstudy.open(store).summary.n_pending.sum() == 2 * BLOCK + 5
    simstudy.run(STUDY, store, where="n == 6", workers=1)  # It asks for only 12.
    assert data_files(store) == before
    assert (store / "replicates/e0/c/0/0/1").stat().st_mtime_ns == untouched


@given(bit=st.integers(0, 8 * 200) | st.integers(0, 10**6))
def test_no_flipped_bit_changes_what_a_shard_says(bit):
    fields = {0: np.zeros(20), 2: np.random.default_rng(1).normal(size=20)}
    try:
        read = decode_shard(flipped(encode_shard(fields, 5), bit), 5)
    except ValueError:
        return
    np.testing.assert_equal(read, fields)


def test_a_store_that_has_lost_both_manifests_is_not_taken_for_an_empty_one(store):
    for file in FILES[:2]:
        harm(store / file, "lost")
    before = files_of(store)
    with pytest.raises(simstudy.StoreError, match="no sound copy"):
        simstudy.run(STUDY, store)
    assert len(simstudy.verify(store, repair=True).damage) == 2
    assert files_of(store) == before
    assert simstudy.run(STUDY, store, overwrite=True, workers=1).summary.status == "complete"


def test_diagnostics_whose_names_are_lost_are_computed_again(sound, store):
    for file in FILES[2:4]:
        harm(store / file, "emptied")
    with pytest.raises(simstudy.StoreError, match=r"e1/zarr\.json is damaged"):
        simstudy.status(store)
    simstudy.verify(store, repair=True)
    simstudy.run(STUDY, store, workers=1)
    assert data_files(store) == data_files(sound)


def test_the_manifest_is_on_the_disk_before_any_replicate(tmp_path, monkeypatch):
    events, write = [], LocalFiles.write
    monkeypatch.setattr(os, "fsync", lambda descriptor: events.append(os.fstat(descriptor).st_ino))
    monkeypatch.setattr(LocalFiles, "write", lambda *a, **k: events.append(a[1]) or write(*a, **k))
    make_store(tmp_path, [({}, {"A": fits([1.0, 2.0])})])
    earlier = events[: events.index("replicates/e0/c/0/0/0")]
    for path in *FILES[:2], "replicates/e0/zarr.json", "replicates", "":
        assert (tmp_path / path).stat().st_ino in earlier


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
def test_deleting_goes_by_exact_path(name, tmp_path):
    for root in f"memory://{tmp_path.name}", f"local://{tmp_path}":
        ours, theirs = (open_files(f"{root}/{each}") for each in (name, "run1"))
        for files in ours, theirs:
            for key in "replicates/e1/c/0", "replicates/e10/c/0":
                files.write(key, b"replicates")
        ours.remove("replicates/e1")
        assert (ours.names("replicates"), len(theirs.names("replicates"))) == (["e10"], 2)
    fsspec.filesystem("memory").rm(f"/{tmp_path.name}", recursive=True)


class CaseBlind(LocalStore):
    async def get(self, key, *args, **options):
        return await super().get(key.lower(), *args, **options)


def test_factors_that_differ_only_in_case_survive_a_disk_that_ignores_it(tmp_path, monkeypatch):
    grid = {"n": [10, 20], "N": [1000, 5000], "Replicates": [3], "Bias": [7]}
    study = small(grid=grid, parameters={"rho": 0}, replicates=3)
    simstudy.run(study, tmp_path / "plain", workers=1)
    for name in "read", "write", "remove":
        method = getattr(LocalFiles, name)
        lowered = lambda self, key, *a, call=method, **k: call(self, key.lower(), *a, **k)  # noqa: E731
        monkeypatch.setattr(LocalFiles, name, lowered)
    for replicates in 3, 4:
        simstudy.run(study, blind := tmp_path / "blind", replicates=replicates, workers=1)
    assert simstudy.verify(blind).ok
    cubes = map(xarray.open_zarr, [tmp_path / "plain", CaseBlind(blind, read_only=True)])
    for cube in simstudy.open(blind).summary, *cubes:
        assert {name: cube[name].values.tolist() for name in grid} == grid
        assert cube.bias.notnull().all()
