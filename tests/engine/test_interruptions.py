"""However a run ends, running it again gives the files of a run that was left alone."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from support.processes import fits_done, is_gone, save, start, wait_for
from support.studies import files_of, small

import simstudy

pytestmark = pytest.mark.skipif(os.name != "posix", reason="these tests send POSIX signals")

# Forking a warm interpreter puts every kill inside the run itself, and saves seconds a kill.
KILLER = """
import os, random, signal, time
import simstudy

simstudy.run("study.yaml", "warm.zarr", workers=1)
start = time.monotonic()
simstudy.run("study.yaml", "whole.zarr", workers=1)
duration, kills, store = time.monotonic() - start, 0, 0
random.seed(1)
while kills < 25:
    for attempt in range(4):
        if (child := os.fork()) == 0:
            simstudy.run("study.yaml", f"killed{store}.zarr", workers=1)
            os._exit(0)
        time.sleep(duration * random.random() ** 2)
        os.kill(child, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
        kills += status != 0
    simstudy.run("study.yaml", f"killed{store}.zarr", workers=1)
    store += 1
"""
LONG = small(replicates=3000)


@pytest.fixture
def folder(tmp_path):
    """A study in many small tasks, on workers from the start."""
    save(tmp_path, LONG)
    settings = "simstudy: {task-replicates: 20, solo-seconds: 0, workers: 2}"
    (tmp_path / "dask_config.yaml").write_text(settings)
    return tmp_path


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    simstudy.run(save(folder, LONG), folder / "study.zarr", workers=1)
    return results_in(folder / "study.zarr")


def results_in(store):
    """Every file but the manifest, which records the path that was run."""
    manifests = Path("replicates/zarr.json"), Path("manifest-copy.json")
    return {path: content for path, content in files_of(store).items() if path not in manifests}


def resumed(folder):
    (folder / "dask_config.yaml").unlink()
    simstudy.run(folder / "study.yaml", folder / "study.zarr", workers=1)
    return results_in(folder / "study.zarr")


def started(folder):
    run = start(folder, "run", "study.yaml")
    wait_for(lambda: fits_done(folder / "study.zarr") or run.poll() is not None)
    return run, psutil.Process(run.pid).children(recursive=True)


@pytest.mark.thorough
def test_sigkill_at_25_random_moments(tmp_path):
    save(tmp_path, small(replicates=9000, grid={"n": [10, 20], "rho": 0}))
    (tmp_path / "dask_config.yaml").write_text("simstudy: {task-replicates: 300}")
    subprocess.run([sys.executable, "-c", KILLER], cwd=tmp_path, check=True)
    stores = list(tmp_path.glob("killed*.zarr"))
    assert len(stores) >= 7
    for store in stores:
        assert files_of(store) == files_of(tmp_path / "whole.zarr")


@pytest.mark.parametrize(
    "name",
    [
        "SIGINT",
        *(pytest.param(name, marks=pytest.mark.thorough) for name in ("SIGTERM", "SIGKILL")),
    ],
)
def test_a_signal_leaves_no_worker_and_the_run_resumes(folder, uninterrupted, name):
    run, workers = started(folder)
    with pytest.raises(simstudy.StoreError, match="another run"):
        simstudy.run(folder / "study.yaml", folder / "study.zarr")
    run.send_signal(signal.Signals[name])
    _, errors = run.communicate()
    assert run.returncode in (128 + signal.Signals[name], -signal.SIGKILL)
    assert "Traceback" not in errors
    assert workers
    wait_for(lambda: all(map(is_gone, workers)))
    assert simstudy.open(folder / "study.zarr").summary.status == "partial"
    assert resumed(folder) == uninterrupted


@pytest.mark.thorough
def test_a_killed_worker_is_replaced(folder, uninterrupted):
    run, workers = started(folder)
    workers[0].kill()
    run.communicate()
    assert run.returncode == 0
    assert results_in(folder / "study.zarr") == uninterrupted


@pytest.mark.parametrize("writes", [0, 3, 9, 30, 90])
def test_a_full_disk(tmp_path, uninterrupted, monkeypatch, writes):
    room, write_bytes = iter(range(writes)), Path.write_bytes

    def fill_up(path, content):
        if next(room, None) is None:
            write_bytes(path, content[: len(content) // 2])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write_bytes(path, content)

    scenario, store = save(tmp_path, LONG), tmp_path / "study.zarr"
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", fill_up)
        with pytest.raises(simstudy.StoreError, match="No space left"):
            simstudy.run(scenario, store, workers=1)
    simstudy.run(scenario, store, workers=1)
    assert results_in(store) == uninterrupted


@pytest.mark.thorough
def test_a_script_with_no_main_guard_and_nowhere_to_cache(folder):
    """Files stand where Numba's cache folders would go, which stops even root from writing."""
    package = folder / "simstudy"
    source = Path(simstudy.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    if not (package / "bundled").exists():
        shutil.copytree(source.parent / "scenarios", package / "bundled/scenarios")
        shutil.copy(source.parent / "dask_config.yaml", package / "bundled")
    for inner in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (inner / "__pycache__").touch()
    (folder / "script.py").write_text(
        "import simstudy\n"
        "print('started')\n"
        "study = dict(parameters={'n': 5}, data={'X': 'normal()'}, estimands={'m': 0})\n"
        "study['estimators'] = {'mean': lambda data: data.X.mean()}\n"
        "print(simstudy.status(simstudy.run(study, replicates=50))['done'].sum())\n"
    )
    nowhere = str(folder / "script.py" / "cache")
    environment = os.environ | dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    script = subprocess.run(
        [sys.executable, "script.py"], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert script.stdout == "started\n50\n"
    (warning,) = script.stderr.splitlines()
    assert "compiled code cannot be kept" in warning
