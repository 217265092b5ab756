"""Every way of getting workers gives the store that this process makes alone."""

import os
import subprocess
import sys

import pytest
from distributed import Client, LocalCluster
from support.processes import fits_done, save, start, wait_for
from support.studies import assert_same_replicates, small

import simstudy
from simstudy.api.scenarios import load
from simstudy.engine import clusters, dispatch
from simstudy.engine.settings import Configuration

LOOPBACK = {"host": "127.0.0.1"}
JOBS = {"cores": 1, "memory": "2GB", "scheduler-options": LOOPBACK}


@pytest.fixture(scope="module")
def client():
    options = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_a_scheduler_whose_workers_cannot_read_the_users_files(client, tmp_path):
    (tmp_path / "helper.py").write_text("def middle(values):\n    return values.median()\n")
    (tmp_path / "mine.py").write_text("import helper\nfit = lambda data: helper.middle(data.Y)\n")
    scenario = small()
    scenario["estimators"]["own"] = "mine.py:fit"
    study = load(save(tmp_path, scenario))
    for file in tmp_path.iterdir():
        file.unlink()
    remote = simstudy.run(study, scheduler=client.scheduler.address)
    assert_same_replicates(remote, simstudy.run(study, workers=1))
    assert (remote.summary.n_ok == 40).all()
    children = client.run(lambda: len(__import__("psutil").Process().children()))
    assert set(children.values()) == {0}


def test_a_client_is_used_and_left_open(client):
    def tasks_run():
        return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

    before = tasks_run()
    assert_same_replicates(simstudy.run(small(), client=client), simstudy.run(small()))
    assert tasks_run() > before


@pytest.mark.parametrize("part", ["simstudy version", "simstudy source", "random stream"])
def test_a_different_worker_is_refused(client, monkeypatch, tmp_path, part):
    ours = dispatch.identity() | {part: "other"}
    monkeypatch.setattr(dispatch, "identity", lambda: ours)
    with pytest.raises(simstudy.RunError, match=f"is refused: its {part}"):
        simstudy.run(small(), tmp_path, client=client)
    assert fits_done(tmp_path) == 0


@pytest.mark.parametrize(
    ("kind", "directive"),
    [
        ("slurm", "#SBATCH -p q1"),
        ("pbs", "#PBS -q q1"),
        ("sge", "#$ -q q1"),
        ("lsf", "#BSUB -q q1"),
    ],
)
def test_job_scripts_follow_the_configuration(tmp_path, kind, directive):
    def job_script(queue):
        section = JOBS | {"queue": queue, "use-stdin": True}
        save(tmp_path, {"jobqueue": {kind: section}}, "dask_config.yaml")
        with clusters.batch_cluster(kind, Configuration(tmp_path)) as cluster:
            return cluster.job_script()

    assert directive in job_script("q1")
    with pytest.raises(simstudy.InputError, match="a shell reads"):
        job_script("q1\necho")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("simstudy: {worker: 2}", "did you mean 'workers'"),
        ("simstudy: {workers: 0}", "greater than or equal to 1"),
        ("simstudy: [", "dask_config.yaml:1"),
        ("jobqueue: {slurm: {cores: 1}}", "needs jobqueue.slurm.memory"),
    ],
)
def test_mistakes_in_the_configuration(tmp_path, settings, message):
    (tmp_path / "dask_config.yaml").write_text(settings)
    with pytest.raises(simstudy.InputError, match=message):
        simstudy.run(save(tmp_path, small()), cluster="slurm")


@pytest.mark.skipif(
    "SIMSTUDY_TEST_SLURM" not in os.environ, reason="no test SLURM here; .ci/slurm starts one"
)
def test_slurm_with_a_job_cancelled_mid_run(tmp_path):
    def jobs(*options):
        command = ["squeue", "--noheader", "--format=%i", f"--name={tmp_path.name}", *options]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()

    scenario = save(tmp_path, small(replicates=3000))
    slurm = JOBS | {"name": tmp_path.name, "python": sys.executable}
    slurm["worker-extra-args"] = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
    slurm["job-extra-directives"] = [f"--job-name={tmp_path.name}"]
    settings = {
        "simstudy": {"task-replicates": 20, "maximum-jobs": 2},
        "jobqueue": {"slurm": slurm},
    }
    save(tmp_path, settings, "dask_config.yaml")
    run = start(tmp_path, "run", "study.yaml", "--cluster", "slurm")
    wait_for(lambda: fits_done(tmp_path / "study.zarr") or run.poll() is not None)
    assert run.poll() is None, run.communicate()
    subprocess.run(["scancel", jobs("--states=running")[0]], check=True)
    assert simstudy.status(tmp_path / "study.zarr")["pending"].sum() > 0
    _, errors = run.communicate(timeout=300)
    assert run.returncode == 0, errors
    wait_for(lambda: not jobs())
    (tmp_path / "dask_config.yaml").unlink()
    assert_same_replicates(simstudy.open(tmp_path / "study.zarr"), simstudy.run(scenario))
