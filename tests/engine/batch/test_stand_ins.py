"""Whole runs whose jobs are plain processes on loopback, behind commands with a system's names."""

import os
import signal
import stat
import sys
from pathlib import Path

import psutil
import pytest
from distributed import Client, Security
from support.batch import LOOPBACK_JOB
from support.processes import is_gone, save, wait_for
from support.studies import assert_same_replicates, small

import simstudy
from simstudy.engine.dispatch import Collector
from simstudy.engine.workers.batch_cluster import BatchCluster
from simstudy.engine.workers.settings import Configuration

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the stand-ins need setsid")

# A job's number is that of its process group.
COMMANDS = {
    "sbatch": """cp "$1" script-$$.sh
        setsid bash -c 'echo "Submitted batch job $$"; echo $$ >>jobs
            exec bash "$0" >simstudy-logs/dask-worker-$$.err 2>&1' script-$$.sh </dev/null &""",
    "scancel": 'for job; do kill -TERM -- "-$job"; done',
    "squeue": "exit 1",
    "bsub": "grep -q '^#BSUB -n 1' && echo 'q1: No such queue. Job not submitted.' >&2; exit 255",
}


@pytest.fixture
def configure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (commands := tmp_path / "bin").mkdir()
    for name, text in COMMANDS.items():
        (commands / name).write_text(f"#!/bin/bash\n{text}\n")
        (commands / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{commands}{os.pathsep}{os.environ['PATH']}")

    def configure(kind="slurm", **changes):
        settings = {"simstudy": {"maximum-jobs": 1}, "jobqueue": {kind: LOOPBACK_JOB | changes}}
        save(tmp_path, settings, "dask_config.yaml")
        return Configuration(tmp_path)

    return configure


def listening(*processes):
    found = (each for process in processes for each in process.net_connections())
    return {each.laddr for each in found if each.status == psutil.CONN_LISTEN}


def test_only_the_run_has_the_credentials(configure, tmp_path):
    before = listening(psutil.Process())
    with BatchCluster("slurm", configure()).running() as (client, _):
        (folder,) = tmp_path.glob(".simstudy-*")
        modes = {stat.S_IMODE(path.stat().st_mode) for path in folder.glob("*.pem")}
        assert (stat.S_IMODE(folder.stat().st_mode), modes) == (0o700, {0o600})
        assert {each.ip for each in listening(psutil.Process()) - before} == {"127.0.0.1"}
        address, own = client.scheduler.address, client.security
        assert address.startswith("tls://127.0.0.1:")
        other = Security.temporary()
        other.tls_ca_file = own.tls_ca_file  # It trusts the scheduler, so any refusal is that's.
        for given, security in (address.replace("tls", "tcp"), None), (address, other):
            with pytest.raises(OSError, match=r"(?i)timed out|closed|reset|ssl"):
                Client(given, security=security, timeout=1, set_as_default=False)
        assert len(client.cluster.scheduler.clients.keys() - {"fire-and-forget"}) == 1
        Client(address, security=own, set_as_default=False).close()
    assert not folder.exists()


def test_the_folder_goes_though_a_job_ends_during_its_removal(configure, monkeypatch):
    remove, late = os.rmdir, ["job1.ended"]

    def interrupted(path, **options):
        if late and Path(path) == folder:
            (folder / late.pop()).touch()
        remove(path, **options)

    with BatchCluster("slurm", configure()).running():
        (folder,) = Path.cwd().glob(".simstudy-*")
        monkeypatch.setattr(os, "rmdir", interrupted)
    assert (late, folder.exists()) == ([], False)


def test_turning_security_off_is_warned_of(configure):
    cluster = BatchCluster("slurm", configure(security=False))
    with pytest.warns(UserWarning, match="can run code as you"), cluster.running() as (client, _):
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")


def test_a_refusal_is_passed_on(configure):
    configure("lsf")
    with pytest.raises(simstudy.RunError, match="lsf refused a job: q1: No such queue"):
        simstudy.run(small(), cluster="lsf")


@pytest.mark.thorough
def test_jobs_that_cannot_start_stop_the_run_with_their_log(configure, tmp_path):
    configure(python="/no/such/python")
    with pytest.raises(simstudy.RunError, match=r"(?s)before their workers connect.*such/python"):
        simstudy.run(small(), cluster="slurm")
    assert len(Path("jobs").read_text().split()) == 3
    assert not list(tmp_path.glob(".simstudy-*"))


@pytest.mark.thorough
def test_a_cancelled_job_is_replaced_and_rounds_share_the_next(configure, monkeypatch):
    processes, addresses, accept = [], set(), Collector.accept

    def cancel_the_first_job(collector, finished):
        if not processes:
            job = psutil.Process(int(Path("jobs").read_text()))
            processes.extend([job, *job.children(recursive=True)])
            addresses.update(listening(*processes))
            os.killpg(job.pid, signal.SIGTERM)
            wait_for(lambda: all(map(is_gone, processes)))
        return accept(collector, finished)

    configure()
    alone = simstudy.run(small(), mcse={"coverage": 0.01}, workers=1)
    monkeypatch.setattr(Collector, "accept", cancel_the_first_job)
    assert_same_replicates(simstudy.run(small(), mcse={"coverage": 0.01}, cluster="slurm"), alone)
    assert {address.ip for address in addresses} == {"127.0.0.1"}
    _, second = map(int, Path("jobs").read_text().split())
    wait_for(lambda: not psutil.pid_exists(second) or is_gone(psutil.Process(second)))
