import os
import subprocess
import sys

import pytest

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


@pytest.fixture
def call(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}

    def call(factor=2, offset=0):
        (tmp_path / "callee.py").write_text(CALLEE.format(factor=factor, offset=offset))
        command = [sys.executable, "-B", "caller.py"]
        printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
        value, hits = printed.split()
        return float(value), hits == "1"

    return call


def test_a_kernel_is_compiled_again_when_a_callee_or_constant_in_another_file_changes(call):
    assert call() == (2, False)
    assert call() == (2, True)
    assert call(factor=3) == (3, False)
    assert call(offset=5) == (7, False)


@pytest.mark.thorough
def test_a_damaged_or_unwritable_cache_costs_only_time(call, tmp_path):
    call()
    files = list((tmp_path / "__pycache__").glob("*.nb?"))
    for file in files:
        file.write_bytes(file.read_bytes()[:20])
    assert call() == (2, False)
    assert call() == (2, True)
    for file in files:  # A folder in a file's place stops root too.
        file.unlink()
        file.mkdir()
    assert call() == (2, False)
