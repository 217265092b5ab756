import errno
import fcntl
import itertools
import json
import threading
import time

import pytest
from fsspec.implementations.memory import MemoryFileSystem
from support.studies import assert_same_replicates, small

import simstudy
from simstudy.store import lock
from simstudy.store.writer import StoreWriter


def claim(folder, age=0.0):
    note = {"host": "node7", "process": 1, "renewed": time.time() - age, "run": "theirs"}
    (folder / "note").write_text(json.dumps(note))
    (folder / "note").replace(folder / ".lock")


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    monkeypatch.setattr(lock, "_SETTLING_SECONDS", 0)


@pytest.fixture
def without_flock(monkeypatch):
    def refuse(descriptor, operation):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_without_flock_there_is_still_one_writer(tmp_path, without_flock):
    with StoreWriter(tmp_path), pytest.raises(simstudy.StoreError, match="another run"):
        simstudy.run(small(), tmp_path)
    assert simstudy.run(small(), tmp_path, workers=1).summary.status == "complete"


def test_without_flock_a_claim_explains_itself_and_lapses(tmp_path, without_flock):
    claim(tmp_path, age=20)
    with pytest.raises(simstudy.StoreError, match=r"on node7.*no file locks.*lapses in \d+ s"):
        StoreWriter(tmp_path).__enter__()
    claim(tmp_path, age=lock.LEASE_SECONDS + 1)
    with StoreWriter(tmp_path) as writer:
        assert writer.existing is None


def test_where_flock_holds_within_a_machine_a_live_run_elsewhere_is_seen(tmp_path):
    claim(tmp_path)
    threading.Timer(0.2, claim, [tmp_path]).start()
    with pytest.warns(match="waiting"), pytest.raises(simstudy.StoreError, match="node7"):
        StoreWriter(tmp_path).__enter__()
    claim(tmp_path, age=2.5 * lock.RENEWAL_SECONDS)
    with StoreWriter(tmp_path) as writer:
        assert writer.existing is None


def test_a_run_whose_store_was_taken_over_stops(tmp_path, without_flock, monkeypatch):
    manifest = simstudy.run(small(), tmp_path, workers=1).store.manifest
    with StoreWriter(tmp_path) as writer:
        claim(tmp_path)
        monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0)
        with pytest.raises(simstudy.StoreError, match="taken over"):
            writer.write_manifest(manifest)
    assert "theirs" in (tmp_path / ".lock").read_text()


@pytest.mark.parametrize("requests", [0, 12, 45, 110])
def test_losing_an_object_store_is_a_clear_error_with_nothing_lost(requests, monkeypatch):
    url, made = f"memory://lost-after-{requests}/study.zarr", itertools.count()

    def failing(method):
        def call(*arguments, **options):
            if next(made) >= requests:
                raise ConnectionError("the endpoint is unreachable")
            return method(*arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for name in "cat_file", "pipe_file", "ls", "find", "info", "rm_file":
            patch.setattr(MemoryFileSystem, name, failing(getattr(MemoryFileSystem, name)))
        with pytest.raises(simstudy.StoreError, match=r"unreachable\. Whatever it holds is intact"):
            simstudy.run(small(), url, workers=1)
    assert_same_replicates(simstudy.run(small(), workers=1), simstudy.run(small(), url, workers=1))
