"""Users' functions, tried without a store or a worker."""

import shutil
import subprocess
import textwrap
from functools import cache

import pytest

from simstudy.api.scenarios import load_study
from simstudy.jobs.jobs import Piece, Task
from simstudy.user_code.r.session import keeping_r
from simstudy.worker.worker import run_task


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text), encoding="utf-8")


@keeping_r()
def task_of(scenario, count=2, first=0):
    study = load_study(scenario)
    return Task(study.generator, study.scenario.level, (Piece(first, count, {0: study.jobs[0]}),))


def by_label(outcomes):
    return {label: replicates for (_, label), replicates in outcomes[0].replicates.items()}


@keeping_r()
def fitted(scenario, count=2, first=0):
    """The first cell's replicates by estimator, made in this process."""
    return by_label(run_task(task_of(scenario, count, first)))


def messages(replicates):
    if replicates.message is None:
        return [""] * len(replicates)
    return [replicates.texts.get(int(message), "") for message in replicates.message]


def numbers(replicates, term, at=0):
    """One replicate's quantities. It must not have failed."""
    assert replicates.ok[at], messages(replicates)[at]
    return {name: each[at] for (name, of), each in replicates.values.items() if of == term}


def needs_r(*packages):
    if not shutil.which("Rscript"):
        pytest.skip("R is not installed")
    if absent := set(packages) - _r_packages():
        pytest.skip(f"R lacks {', '.join(absent)}")


@cache
def _r_packages():
    return set(
        subprocess.check_output(["Rscript", "-e", "cat(.packages(TRUE))"], text=True).split()
    )
