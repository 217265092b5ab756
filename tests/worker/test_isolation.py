"""No process outlives its run or its time limit, and one that leaks is replaced."""

import contextlib
import os
import signal
import sys
from functools import partial

import psutil
import pytest
from support.processes import is_gone, save, start, wait_for

import simstudy
from simstudy.worker.isolation import SubprocessPool

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux traces orphans")

# `stuck` holds the interpreter lock in C, so no other thread of its process can run.
MINE = """
import ctypes, os, pathlib, subprocess

def leave_processes(folder):
    plain = subprocess.check_output("sleep 600 >/dev/null 2>&1 & echo $!", shell=True)
    daemon = subprocess.check_output("setsid sleep 600 >/dev/null 2>&1 & echo $!", shell=True)
    with open(pathlib.Path(folder, "pids"), "a") as file:
        print(os.getpid(), int(plain), int(daemon), file=file)

def stuck(data, folder):
    leave_processes(folder)
    ctypes.PyDLL(None).sleep(600)

def untidy(data, folder):
    marker = pathlib.Path(folder, "pids")
    calls = len(marker.read_text().splitlines()) if marker.exists() else 0
    if calls == 0:
        stuck(data, folder)
    assert not any(os.path.exists(f"/proc/{pid}") for pid in marker.read_text().split())
    leave_processes(folder)
    if calls == 1:
        os._exit(7)
    return 0.0
"""


def study(folder, function, **options):
    (folder / "mine.py").write_text(MINE)
    estimator = {"method": f"mine.py:{function}", "folder": str(folder), **options}
    scenario = {"replicates": 3, "parameters": {"n": 5}, "data": {"X": "normal(0, 1)"}}
    return save(folder, scenario | {"estimands": {"m": 0}, "estimators": {"own": estimator}})


def recorded(folder):
    return list(map(int, (folder / "pids").read_text().split()))


def test_what_an_estimator_started_ends_with_its_timeout_its_crash_and_its_run(tmp_path):
    results = simstudy.run(study(tmp_path, "untidy", timeout=3), workers=1)
    replicates = results.store.read(0, "own")
    messages = [results.store.message(each) for each in replicates.message]
    assert messages == ["timed out after 3 s", "the worker crashed (exit status 7)", ""]
    assert len(recorded(tmp_path)) == 9
    assert not any(map(psutil.pid_exists, recorded(tmp_path)))


@pytest.mark.thorough
def test_a_process_stuck_in_native_code_ends_when_the_run_is_killed(tmp_path):
    (temporary := tmp_path / "temporary").mkdir()
    environment = os.environ | {"TMPDIR": str(temporary)}
    run = start(tmp_path, "run", study(tmp_path, "stuck"), "--workers", 1, env=environment)
    pids = wait_for(lambda: (tmp_path / "pids").exists() and recorded(tmp_path))
    processes = [*map(psutil.Process, pids), *psutil.Process(run.pid).children()]
    run.send_signal(signal.SIGKILL)
    run.communicate()
    wait_for(lambda: all(map(is_gone, processes)))
    assert not list(temporary.iterdir())


def test_a_process_that_grows_is_replaced_and_one_left_idle_ends():
    leak = partial(exec, "import sys; sys.__dict__.setdefault('kept', []).append(b'x' * 3 * 10**7)")
    with contextlib.closing(SubprocessPool(memory_growth=50_000_000, idle_seconds=3)) as pool:
        first = pool.call(os.getpid)
        pool.call(leak)
        assert pool.call(os.getpid) == first
        pool.call(leak)
        assert not psutil.pid_exists(first)
        second = pool.call(os.getpid)
        wait_for(lambda: not psutil.pid_exists(second))
