import os
import subprocess
import sys

import pytest

from simstudy.numerics.jit import kernel, kernel_digest

CALLER = """
from simstudy.numerics.jit import kernel
from callee import OFFSET, inner

@kernel
def outer(x):
    return inner(x) + OFFSET

print(outer(1.0), sum(outer.stats.cache_hits.values()))
"""
CALLEE = """
from simstudy.numerics.jit import kernel
OFFSET = {offset}

@kernel
def inner(x):
    return {factor} * x
"""
STUDY = """
import simstudy
from simstudy.api import session

said = []
noticing = session.noticing_compiles
session.noticing_compiles = lambda listener: noticing(said.append)
estimators = {name: {"method": name, "formula": "Y ~ X"} for name in METHODS}
data = {"X": "normal(0, 1)", "Y": "bernoulli(0.5)"}
scenario = {"grid": {"n": [50]}, "data": data, "estimands": {"X": 0}, "estimators": estimators}
simstudy.run(scenario, replicates=4, workers=WORKERS)
print(len(said))
"""
WARNING = "compiled code cannot be kept"


@pytest.fixture
def call(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def call(factor=2, offset=0, *, before="", warns=False):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor, offset=offset))
        command = [sys.executable, "-B", "-c", f"{before}\nimport caller"]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, text=True, capture_output=True, check=True
        )
        assert done.stderr.count(WARNING) == warns
        value, hits = done.stdout.split()
        return float(value), hits == "1"

    return call


def test_a_kernel_is_compiled_again_when_a_callee_or_constant_in_another_file_changes(call):
    assert call() == (2, False)
    assert call() == (2, True)
    assert call(factor=3) == (3, False)
    assert call(offset=5) == (7, False)


@pytest.mark.thorough
def test_a_damaged_cache_is_mended_and_an_unwritable_one_is_reported(call, tmp_path):
    call()
    files = list((tmp_path / "__pycache__").glob("*.nb?"))
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    assert call() == (2, False)
    assert call() == (2, True)
    for file in files:  # A folder in a file's place stops root too.
        file.unlink()
        file.mkdir()
    assert call(warns=True) == (2, False)


@pytest.mark.thorough
def test_a_cache_that_numba_can_write_but_no_longer_read_is_reported(call):
    changed = "from numba.core.caching import Cache; del Cache._load_overload"
    assert call(before=changed, warns=True) == (2, False)


def test_kernels_that_differ_in_a_slice_have_different_digests():
    first, second, again = lambda x: x[1:], lambda x: x[2:], lambda x: x[1:]
    first, second, again = (kernel_digest(kernel(each)) for each in (first, second, again))
    assert first == again != second


def run_study(folder, methods, workers):
    """How many kernels it compiled, and how often it warned."""
    program = f"METHODS, WORKERS = {methods}, {workers}\n{STUDY}"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, text=True, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    return int(done.stdout), done.stderr.count(WARNING)


@pytest.mark.thorough
def test_a_second_run_of_a_study_compiles_nothing(tmp_path):
    compiled, warnings = run_study(tmp_path, ["ols", "glm"], workers=1)
    assert compiled > 0
    assert warnings == 0
    assert run_study(tmp_path, ["ols", "glm"], workers=1) == (0, 0)


@pytest.mark.thorough
def test_a_run_on_several_workers_warns_once_of_a_cache_that_cannot_be_used(tmp_path):
    (tmp_path / "simstudy").touch()
    assert run_study(tmp_path, ["ols"], workers=2)[1] == 1
