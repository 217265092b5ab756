"""Runs on a real SLURM, which .ci/slurm starts on loopback."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support.batch import LOOPBACK_JOB, needs_slurm
from support.processes import save, start, wait_for
from support.studies import assert_same_replicates, small

import simstudy

pytestmark = [pytest.mark.thorough, needs_slurm]

RECIPE = Path(__file__).parents[3] / "docs/recipes/job-array.md"
# The study lasts for as long as the test needs it to, however slow the machine is.
MINE = """
import os, pathlib, time

def fit(data, folder):
    if not pathlib.Path(folder, "hurry").exists():
        pathlib.Path(folder, f"used-{os.environ['SLURM_JOB_ID']}-{os.getpid()}").touch()
        time.sleep(0.5)
    return data.Y.mean()
"""


def states(folder):
    """Of the jobs that were submitted from the folder, in their order."""
    command = ["squeue", "--noheader", "--states=all", "--sort=i", "--format=%i %T %Z"]
    rows = (
        line.split(maxsplit=2) for line in subprocess.check_output(command, text=True).splitlines()
    )
    return {job: state for job, state, origin in rows if origin == str(folder)}


def test_jobs_of_two_processes_are_replaced_after_a_time_limit_and_after_retiring(tmp_path):
    def at_work():
        assert run.poll() is None, run.communicate()
        used = [path.name.split("-")[1] for path in tmp_path.glob("used-*")]
        return sorted({job for job in used if used.count(job) >= 2}, key=int)

    (tmp_path / "mine.py").write_text(MINE)
    own = {"own": {"method": "mine.py:fit", "folder": str(tmp_path)}}
    scenario = save(tmp_path, small(replicates=1500, estimators=own))
    job = LOOPBACK_JOB | {"cores": 2, "processes": 2, "walltime": "00:02:20"}
    save(
        tmp_path, {"simstudy": {"maximum-jobs": 2}, "jobqueue": {"slurm": job}}, "dask_config.yaml"
    )
    run = start(tmp_path, "run", "study.yaml", "--cluster", "slurm")
    try:
        first, second = wait_for(lambda: len(jobs := states(tmp_path)) == 2 and jobs)
        # Its workers do not know of this limit, so SLURM ends them in the middle of their tasks.
        subprocess.run(["scontrol", "update", f"JobId={first}", "TimeLimit=1"], check=True)
        wait_for(lambda: len(at_work()) >= 3, seconds=1)
        wait_for(lambda: len(states(tmp_path)) == 4, seconds=1)
        (tmp_path / "hurry").touch()
        _, errors = run.communicate(timeout=300)
    finally:
        run.terminate()
    assert (run.returncode, "Traceback" in errors) == (0, False), errors
    wait_for(lambda: set(states(tmp_path).values()) <= {"TIMEOUT", "COMPLETED", "CANCELLED"})
    assert (states(tmp_path)[first], states(tmp_path)[second]) == ("TIMEOUT", "COMPLETED")
    assert not list(tmp_path.glob(".simstudy-*"))
    alone = simstudy.run(scenario, workers=1)
    assert_same_replicates(alone, simstudy.open(tmp_path / "study.zarr"))


def test_slurms_refusal_is_passed_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(tmp_path, {"jobqueue": {"slurm": LOOPBACK_JOB | {"queue": "none"}}}, "dask_config.yaml")
    with pytest.raises(simstudy.RunError, match=r"refused a job: .*invalid partition"):
        simstudy.run(small(), cluster="slurm")


def test_the_manuals_job_array(tmp_path):
    def shell(command):
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "text": True}
        done = subprocess.run(command, shell=True, capture_output=True, **options)
        assert done.returncode == 0, done.stderr
        wait_for(lambda: set(states(tmp_path).values()) <= {"COMPLETED", "FAILED"}, seconds=0.5)
        return done.stdout + done.stderr

    page = RECIPE.read_text(encoding="utf-8")
    (tmp_path / "parts.sh").write_text(re.search(r'title="parts.sh"\n(.*?)```', page, re.S)[1])
    merge = re.search(r"^simstudy merge .*", page, re.M)[0]
    scenario = save(tmp_path, small(replicates=41))
    shell("sbatch --array=1,4 parts.sh")
    assert "2-3" in shell(merge)
    shell("sbatch --array=2-3 parts.sh")
    shell(merge)
    merged = simstudy.open(tmp_path / "study.zarr")
    assert merged.summary.status == "complete"
    assert_same_replicates(simstudy.run(scenario, workers=1), merged)
