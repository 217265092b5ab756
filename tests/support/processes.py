"""Running the command line as a process of its own."""

import json
import subprocess
import sys
import time

import psutil

import simstudy

PATIENCE_SECONDS = 180


def start(folder, *arguments, **options):
    command = [sys.executable, "-m", "simstudy", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=folder, text=True, **pipes, **options)


def save(folder, scenario, name="study.yaml"):
    (folder / name).write_text(json.dumps(scenario))
    return folder / name


def wait_for(condition, seconds=0.05):
    """The condition's first true value, looking again every so many seconds."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(seconds)
    return found


def fits_done(store):
    try:
        return simstudy.status(store)["done"].sum()
    except simstudy.StoreError:
        return 0


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
