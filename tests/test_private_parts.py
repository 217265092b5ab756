"""What simstudy needs of other libraries beyond their public interfaces.

Each has no public equivalent, and is used in one place. Numba's cache is tested in
numerics/test_kernel_cache.py, and pyfixest's and lifelines' results in user_code/test_results.py.
"""

import subprocess
import sys
import threading
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from simstudy.engine.remote import _still_wanted
from simstudy.engine.workers.settings import Configuration, embedded, label_as_loopback
from simstudy.files.columns import VALUE_LABELS
from simstudy.files.tables import read_table
from simstudy.fitting.functions.library_results import python_mapping


def test_scipys_t_test_keeps_its_estimate_and_standard_error():
    values = np.array([1.0, 2.0, 4.0, 9.0])
    found = python_mapping(stats.ttest_1samp(values, 0), 0.95)
    assert (found["estimate"], found["se"]) == pytest.approx((4, stats.sem(values)))


def test_pandas_says_which_set_of_labels_a_stata_variable_uses(tmp_path):
    file = tmp_path / "a.dta"
    pd.DataFrame({"arm": [1]}).to_stata(file, value_labels={"arm": {1: "A"}}, version=118)
    # The variable's name comes first in the file. The set of labels keeps the old one.
    file.write_bytes(file.read_bytes().replace(b"arm\0", b"leg\0", 1))
    assert read_table(file).attrs[VALUE_LABELS] == {"leg": {1: "A"}}


def test_dask_takes_the_label_of_its_addresses_without_asking_for_a_route(monkeypatch):
    from distributed.comm import inproc

    monkeypatch.setattr(inproc, "global_manager", inproc.Manager())
    monkeypatch.setattr(inproc, "get_ip", lambda: pytest.fail("Dask asked for a route"))
    label_as_loopback()
    assert inproc.new_address().startswith("inproc://127.0.0.1/")


STARTED, UNWANTED = threading.Event(), threading.Event()


def wait_until_unwanted():
    is_wanted = _still_wanted()
    if is_wanted():
        STARTED.set()
    for _ in range(3000):
        if not is_wanted():
            return UNWANTED.set()
        time.sleep(0.01)
    return None


@pytest.mark.thorough
def test_a_running_task_sees_that_dask_has_cancelled_it(tmp_path):
    with embedded(1, Configuration(tmp_path)) as client:
        future = client.submit(wait_until_unwanted)
        assert STARTED.wait(30)
        future.cancel()
        assert UNWANTED.wait(30)


@pytest.mark.thorough
def test_xarray_does_not_ask_again_for_dasks_arrays():
    program = """
import sys
from simstudy.cli.startup import import_xarray_alone
import_xarray_alone()
import xarray
xarray.Dataset({"x": ("a", [1.0])}, {"a": [1]}).sel(a=1).x.values
assert "dask.array" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)
