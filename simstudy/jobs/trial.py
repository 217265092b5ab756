"""Trying an estimator before the work starts, where only data can show a mistake."""

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.procedure import Procedure
from simstudy.fitting.sample import Sample
from simstudy.generation.batch import Batch
from simstudy.generation.own_process import OwnProcess
from simstudy.generation.process import Process

_SUBJECTS_TRIED = 20_000
_MOST_REPLICATES = 20


def try_out(procedure: Procedure, process: Process | OwnProcess, batch: Batch | None) -> None:
    """Raise an `InputError` for an unlisted level, or for what a step's fit does not report."""
    listing = [each for each in procedure.regressions if each.lists_levels]
    checks = procedure.has_fitted_steps or procedure.analysis.scope.findings.checks_when_run
    if procedure.usage.has_function or not (listing or checks):  # Only a worker may call those.
        return
    if batch is None:
        count = min(_SUBJECTS_TRIED // process.n, _MOST_REPLICATES) if listing else 1
        batch = process.batches(0, max(count, 1))[0]
    sample = Sample.of(batch, np.arange(batch.count, dtype=np.uint64), 0.95)
    procedure.rehearse(sample)
    for regression in listing:
        for complaint in regression.unlisted(sample):
            raise InputError(f"{complaint}; list it, or leave its rows out with subset")
