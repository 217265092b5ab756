"""Jobs whose scheduler and workers listen on loopback alone."""

import os

import pytest

LOOPBACK_JOB = {
    "cores": 1,
    "memory": "2GB",
    "scheduler-options": {"host": "127.0.0.1"},
    "worker-extra-args": ["--host", "127.0.0.1"],
}

needs_slurm = pytest.mark.skipif(
    "SIMSTUDY_TEST_SLURM" not in os.environ, reason="no test SLURM here; .ci/slurm starts one"
)
