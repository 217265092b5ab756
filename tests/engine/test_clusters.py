"""Every way of getting workers gives the store that this process makes alone."""

import os
import signal
from pathlib import Path

import dask.config
import psutil
import pytest
from distributed import Client, LocalCluster, Security
from support.processes import fits_done, is_gone, save, start, wait_for
from support.studies import assert_same_replicates, files_of, small

import simstudy
from simstudy.analysis.summary.reading import CellSummariser
from simstudy.api.scenarios import load
from simstudy.engine import remote
from simstudy.engine.workers import settings, workforce
from simstudy.engine.workers.settings import Configuration
from simstudy.engine.workers.workforce import Resources, Workforce

LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
}
AT_ONCE = {"simstudy.solo-seconds": 0, "simstudy.task-seconds": 1e-4}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def tasks_run(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def children_of_workers(client):
    return [
        child for pid in client.run(os.getpid).values() for child in psutil.Process(pid).children()
    ]


@pytest.fixture
def summarised_here(monkeypatch):
    cells, summarise_cell = [], CellSummariser.__call__
    monkeypatch.setattr(
        CellSummariser,
        "__call__",
        lambda self, cell: cells.append(cell) or summarise_cell(self, cell),
    )
    return cells


def test_a_scheduler_whose_workers_cannot_read_the_users_files(client, tmp_path):
    (tmp_path / "helper.py").write_text("def middle(values):\n    return values.median()\n")
    (tmp_path / "mine.py").write_text("import helper\nfit = lambda data: helper.middle(data.Y)\n")
    scenario = small()
    scenario["estimators"]["own"] = "mine.py:fit"
    study = load(save(tmp_path, scenario))
    for file in tmp_path.iterdir():
        file.unlink()
    elsewhere = simstudy.run(study, scheduler=client.scheduler.address)
    assert_same_replicates(elsewhere, simstudy.run(study, workers=1))
    assert (elsewhere.summary.n_ok == 40).all()
    assert not children_of_workers(client)


def test_a_client_is_used_and_left_open(client):
    before = tasks_run(client)
    assert_same_replicates(simstudy.run(small(), client=client), simstudy.run(small()))
    assert tasks_run(client) > before


@pytest.mark.parametrize("part", ["simstudy version", "simstudy source", "random stream"])
def test_a_different_worker_is_refused(client, monkeypatch, tmp_path, part):
    ours = remote.identity() | {part: "other"}
    monkeypatch.setattr(remote, "identity", lambda: ours)
    with pytest.raises(simstudy.RunError, match=f"is refused: its {part}"):
        simstudy.run(small(), tmp_path, client=client)
    assert fits_done(tmp_path) == 0


def test_a_client_still_works_after_runs_that_ended_amid_their_replies(client, monkeypatch):
    ours = remote.identity() | {"Python": "2.7"}
    monkeypatch.setattr(remote, "identity", lambda: ours)
    for number in range(15):
        with Workforce(Resources(client=client), Configuration(Path()), print).calls() as calls:
            calls.submit([os.getpid] * 8)
            with pytest.raises(simstudy.RunError, match="is refused"):
                list(calls.replies(timeout=60))
        assert client.submit(abs, -number).result(timeout=60) == number


def test_a_search_does_not_take_a_refused_worker_for_an_impossible_value(client, monkeypatch):
    ours, before = remote.identity() | {"Python": "2.7"}, tasks_run(client)
    monkeypatch.setattr(remote, "identity", lambda: ours)
    with pytest.raises(simstudy.RunError, match="is refused"):
        simstudy.solve(small(), until="sd < 0.1", client=client)
    assert tasks_run(client) - before < 8


def test_a_worker_with_other_libraries_is_warned_of_once_and_recorded(client):
    def set_version(version):
        from simstudy.engine.remote import library_versions

        library_versions()["scipy"] = version

    ours = remote.library_versions()["scipy"]
    client.run(set_version, "0.9")
    try:
        with pytest.warns(UserWarning, match=rf"a worker has scipy 0.9 \(here {ours}\)") as caught:
            results = simstudy.run(small(), client=client)
    finally:
        client.run(set_version, ours)
    assert len(caught) == 1
    assert [each["scipy"] for each in results.store.manifest.versions] == [ours, "0.9"]


def test_rounds_and_searches_keep_their_workers(client, monkeypatch):
    connections, connected = [], settings.connected
    monkeypatch.setattr(settings, "connected", lambda *to: connections.append(to) or connected(*to))
    study, address = small(grid={"n": [30], "rho": [0]}), client.scheduler.address
    results = simstudy.run(study, mcse={"coverage": 0.01}, scheduler=address)
    assert results.summary.n_ok.min() > 200
    options = {"until": "sd < 0.1", "estimator": "OLS", "replicates": 200}
    assert simstudy.solve(study, scheduler=address, **options).solved
    assert len(connections) == 2


def test_the_summary_is_made_on_the_workers_bit_for_bit(client, tmp_path, summarised_here):
    with dask.config.set(AT_ONCE):
        simstudy.run(small(), tmp_path / "spread", client=client)
    assert summarised_here == []
    simstudy.run(small(), tmp_path / "alone", workers=1)
    assert files_of(tmp_path / "spread") == files_of(tmp_path / "alone")


def test_the_summary_is_made_here_if_the_workers_cannot_see_the_store(client, summarised_here):
    with dask.config.set(AT_ONCE):
        results = simstudy.run(small(), "memory://unshared.zarr", client=client)
    assert sorted(summarised_here) == [0, 1, 2, 3]
    assert (results.summary.n_ok == 40).all()


def test_a_copy_of_the_store_at_the_same_path_is_not_summarised(
    client, tmp_path, monkeypatch, summarised_here
):
    monkeypatch.setattr(workforce, "WITNESS", ".elsewhere")  # The workers see all but this file.
    with dask.config.set(AT_ONCE):
        simstudy.run(small(), tmp_path, client=client)
    assert sorted(summarised_here) == [0, 1, 2, 3]


@pytest.mark.thorough
def test_this_machines_workers_make_the_summary(tmp_path, summarised_here):
    with dask.config.set(AT_ONCE):
        simstudy.run(small(), tmp_path / "spread", workers=2)
    assert summarised_here == []
    simstudy.run(small(), tmp_path / "alone", workers=1)
    assert files_of(tmp_path / "spread") == files_of(tmp_path / "alone")


@pytest.mark.thorough
def test_a_run_that_is_killed_leaves_nothing_stuck_on_a_scheduler(client, tmp_path):
    (tmp_path / "mine.py").write_text("import time\nfit = lambda data: time.sleep(600)\n")
    save(tmp_path, small(estimators={"own": "mine.py:fit"}))
    run = start(tmp_path, "run", "study.yaml", "--scheduler", client.scheduler.address)
    processes = wait_for(lambda: children_of_workers(client))
    run.send_signal(signal.SIGKILL)
    run.communicate()
    wait_for(lambda: all(map(is_gone, processes)) and not children_of_workers(client))


def test_a_scheduler_takes_dasks_tls_settings(tmp_path):
    security = Security.temporary()
    (tmp_path / "cert.pem").write_text(security.tls_client_cert)
    (tmp_path / "key.pem").write_text(security.tls_client_key)
    cert, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    scenario = save(tmp_path, small())
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "protocol": "tls"}
    with LocalCluster(security=security, **options, **LOOPBACK) as cluster:
        with pytest.raises(simstudy.InputError, match=r"needs distributed\.comm\.tls\.ca-file"):
            simstudy.run(scenario, scheduler=cluster.scheduler_address)
        tls = {"ca-file": cert, "client": {"cert": cert, "key": key}}
        save(tmp_path, {"distributed": {"comm": {"tls": tls}}}, "dask_config.yaml")
        results = simstudy.run(scenario, scheduler=cluster.scheduler_address)
    assert (results.summary.n_ok == 40).all()
