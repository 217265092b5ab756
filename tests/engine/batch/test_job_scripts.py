"""Job scripts, against each system's manual: sbatch(1), PBS's qsub, sge_submit(1) and bsub."""

import os
import shlex
import subprocess
from pathlib import Path

import pytest
from support.processes import save
from support.studies import small

import simstudy
from simstudy.engine.workers.batch_job import SYSTEMS, BatchJob
from simstudy.engine.workers.settings import Configuration

MANUAL = {"cores": 16, "memory": "32GB", "walltime": "02:00:00", "queue": "q1", "account": "a1"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def script(kind, credentials=None, marker=Path("ended"), **changes):
    save(Path(), {"jobqueue": {kind: MANUAL | changes}}, "dask_config.yaml")
    job = BatchJob(kind, configuration := Configuration(Path()))
    with configuration.in_force():
        return job.script("job1", "tls://127.0.0.1:1", credentials or {}, marker)


def directives(kind, **changes):
    lines = script(kind, **changes).splitlines()[1:]
    return [line.split(maxsplit=1)[1] for line in lines if line.startswith("#")]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("slurm", ["-p q1", "-A a1", "-n 1", "--cpus-per-task=16", "--mem=30G", "-t 02:00:00"]),
        ("pbs", ["-q q1", "-A a1", "-l select=1:ncpus=16:mem=30GB", "-l walltime=02:00:00"]),
        # 32e9 bytes are 1,907.3 MiB for each of 16 slots.
        (
            "sge",
            ["-q q1", "-A a1", "-pe smp 16", "-l h_vmem=1908M", "-l h_rt=02:00:00", "-S /bin/bash"],
        ),
        ("lsf", ["-q q1", '-P "a1"', "-n 16", '-R "span[hosts=1]"', "-W 2:00", "-M 30518MB"]),
        ("lsf", ['-R "rusage[mem=30518MB/host]"']),
    ],
)
def test_each_system_is_asked_for_all_that_the_job_uses(kind, expected):
    found = directives(kind)
    assert set(expected) <= set(found)
    assert sum(line.startswith("-M") for line in found) == (kind == "lsf")
    assert "--nthreads 1 --memory-limit 1.86GiB --nworkers 16" in script(kind)
    assert "--lifetime 6900s" in script(kind)


@pytest.mark.parametrize(
    ("kind", "walltime", "directive"),
    [
        ("slurm", 90, "-t 01:30:00"),
        ("slurm", "90:30", "-t 01:30:30"),
        ("slurm", "2-12", "-t 60:00:00"),
        ("pbs", "90:30", "-l walltime=01:30:30"),
        ("pbs", "1-00:00:00", "-l walltime=24:00:00"),
        ("sge", 5400, "-l h_rt=01:30:00"),
        ("lsf", "3:30", "-W 3:30"),
        ("lsf", 210, "-W 3:30"),
        ("lsf", "00:10:01", "-W 0:11"),
    ],
)
def test_a_walltime_means_what_it_does_to_its_system(kind, walltime, directive):
    assert directive in directives(kind, walltime=walltime)


@pytest.mark.parametrize(
    ("kind", "changes", "present", "absent"),
    [
        ("sge", {"parallel-environment": "sharedmem"}, "-pe sharedmem 16", "smp"),
        ("sge", {"job-extra-directives": ["-pe omp 16"]}, "-l h_vmem=1908M", "smp"),
        ("sge", {"resource-spec": "m_mem_free=2G"}, "-l m_mem_free=2G", "h_vmem"),
        ("sge", {"cores": 1, "memory": "2GiB", "project": "p1"}, "-l h_vmem=2048M", "-pe"),
        ("lsf", {"lsf-units": "gb"}, '-R "rusage[mem=30]"', "MB"),
        ("lsf", {"job-directives-skip": ["rusage"]}, "-M 30518MB", "rusage"),
        (
            "slurm",
            {"job_extra": ["--qos=low"], "job-directives-skip": ["--mem"]},
            "--qos=low",
            "--mem",
        ),
    ],
)
def test_a_sites_own_way_replaces_the_usual_one(kind, changes, present, absent):
    found = directives(kind, **changes)
    assert present in found
    assert not any(absent in line for line in found)


@pytest.mark.skipif(os.name != "posix", reason="it runs the script")
def test_paths_stay_text_in_the_script(tmp_path):
    (odd := tmp_path / "it's $(touch run) here").mkdir()
    text = script("slurm", {"--tls-key": odd / "key"}, odd / "ended", python="printf '%s\\n'")
    words = subprocess.check_output(["bash", "-c", text], text=True).splitlines()
    assert words[words.index("--tls-key") + 1] == str(odd / "key")
    assert (odd / "ended").exists()
    assert not (tmp_path / "run").exists()
    assert "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False" in shlex.split(text.splitlines()[-1])


@pytest.mark.parametrize(
    ("kind", "listing", "states"),
    [
        ("slurm", "7 PENDING/Priority\n8 COMPLETING/None\n", {"7": "PENDING/Priority"}),
        (
            "pbs",
            "Job ID  Username Queue Jobname SessID NDS TSK Memory Time  S Time\n"
            "------- -------- ----- ------- ------ --- --- ------ ----- - -----\n"
            "7.head  ann      q1    dask-w*    --    1  16   30gb 02:00 Q   --\n"
            "8.head  ann      q1    dask-w*   4711   1  16   30gb 02:00 C 01:55\n",
            {"7": "Q"},
        ),
        (
            "sge",
            "job-ID prior   name       user state submit/start at     queue slots ja-task-ID\n"
            "-------------------------------------------------------------------------------\n"
            "     7 0.55500 dask-worke ann  qw    01/02/2025 10:00:00          16\n"
            "     8 0.55500 dask-worke ann  Eqw   01/02/2025 10:00:00          16\n",
            {"7": "qw"},
        ),
        (
            "lsf",
            "JOBID USER STAT QUEUE FROM_HOST EXEC_HOST JOB_NAME    SUBMIT_TIME\n"
            "7     ann  PEND q1    head      -         dask-worker Jan  2 10:00\n",
            {"7": "PEND"},
        ),
    ],
)
def test_reading_the_queue(kind, listing, states):
    assert SYSTEMS[kind].read_listing(listing) == states


def job(**changes):
    keys = changes | {"cores": 2, "memory": "2GB"} | changes
    return "jobqueue:\n  slurm:\n" + "".join(f"    {key}: {keys[key]}\n" for key in keys)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("simstudy: {worker: 2}", "did you mean 'workers'"),
        ("simstudy: {workers: 0}", "greater than or equal to 1"),
        ("simstudy: {minimum-jobs: 11}", "at most maximum-jobs"),
        ("simstudy: [", "dask_config.yaml:1"),
        ("\njobqeue: {slurm: {cores: 1}}", "yaml:2: jobqeue is unknown; did you mean 'jobqueue'"),
        ("jobqueue: {slrum: {cores: 1}}", "did you mean 'slurm'"),
        ("jobqueue: {slurm: {cores: 1}}", "needs jobqueue.slurm.memory"),
        ("distributed: {worker: {memroy: {pause: 1}}}", "did you mean 'memory'"),
        (job(wall_time=5), "yaml:3: jobqueue.slurm.wall-time is unknown; did you mean 'walltime'"),
        (job(**{"use-stdin": True}), "use-stdin is unknown"),
        (job(**{"scheduler-options": "{hots: x}"}), "did you mean 'host'"),
        (job(**{"scheduler-options": "{protocol: tcp}"}), "unless security is false"),
        (job(**{"job-extra-directives": "--qos=low"}), "should be a valid list"),
        (job(**{"job-extra-directives": '["a\\nb"]'}), "should be a single line"),
        (job(queue='"q1\\necho"'), "a shell reads"),
        (job(walltime="2h"), "yaml:3: jobqueue.slurm.walltime should be hours, minutes"),
        (job(memory=16), "with its unit"),
        (job(processes=4), "at most the 2 cores"),
        (job(cores=16, processes=16), "for the whole job"),
    ],
)
def test_mistakes_in_the_configuration_are_found_before_any_work(
    tmp_path, monkeypatch, settings, message
):
    monkeypatch.setenv("PATH", "")  # Whatever is missed, nothing is submitted.
    (tmp_path / "dask_config.yaml").write_text(settings)
    with pytest.raises(simstudy.InputError, match=message):
        simstudy.run(save(tmp_path, small()), "study.zarr", cluster="slurm")
    assert not (tmp_path / "study.zarr").exists()
