"""Helpers of a long summary. Each test holds this process back until a helper has joined in."""

import os
from functools import partial

import psutil
import pytest
from support.processes import wait_for
from support.studies import files_of, small

import simstudy
from simstudy.analysis.summary.cell_summary import CellSummariser
from simstudy.engine import sharing
from simstudy.worker.isolation import Subprocess


def square(driver, marker, mishap, item):
    if os.getpid() == driver:
        wait_for(marker.exists)
    else:
        marker.touch()
        if mishap == "crash":
            os._exit(1)
    if mishap == "error" and item:
        raise ZeroDivisionError
    return item**2, os.getpid()


def shared_squares(folder, mishap=None):
    before = set(psutil.Process().children())
    function = partial(square, os.getpid(), folder / "helped", mishap)
    try:
        squares, processes = zip(*sharing.share(function, range(50), workers=2), strict=True)
    finally:
        assert set(psutil.Process().children()) <= before
    assert sorted(squares) == [item**2 for item in range(50)]
    return set(processes)


def test_each_item_is_done_once_by_two_processes(tmp_path):
    assert len(shared_squares(tmp_path)) == 2


def test_the_work_of_a_helper_that_crashes_is_done_here(tmp_path):
    assert shared_squares(tmp_path, "crash") == {os.getpid()}


def test_an_error_is_raised_as_it_is(tmp_path):
    with pytest.raises(ZeroDivisionError):
        shared_squares(tmp_path, "error")


def test_a_shared_summary_is_the_same_bit_for_bit(tmp_path, monkeypatch):
    scenario = small(grid={"n": [30, 50], "rho": [0, 0.2, 0.4, 0.6]})
    simstudy.run(scenario, tmp_path / "alone", workers=1)
    from_helpers, call, summarise_cell = [], Subprocess.call, CellSummariser.__call__

    def recorded(process, function):
        from_helpers.extend(cells := call(process, function))
        return cells

    def held_back(summariser, cell):
        wait_for(lambda: summariser.stop or from_helpers)
        return summarise_cell(summariser, cell)

    monkeypatch.setattr(Subprocess, "call", recorded)
    monkeypatch.setattr(CellSummariser, "__call__", held_back)
    simstudy.run(scenario, tmp_path / "shared", workers=2)
    assert from_helpers
    assert files_of(tmp_path / "shared") == files_of(tmp_path / "alone")


def test_a_store_that_only_this_process_sees_gets_no_helper(monkeypatch):
    monkeypatch.setattr(sharing, "_Team", None)
    results = simstudy.run(small(), "memory://unshared.zarr", workers=2)
    assert (results.summary.n_ok == 40).all()
