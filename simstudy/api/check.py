"""Regression tests of an estimator's statistical properties."""

from dataclasses import replace
from typing import Any

from simstudy.analysis.expectations.verdicts import CheckResult, expectations_of, judge
from simstudy.api.run import run
from simstudy.api.scenarios import load
from simstudy.api.selection import chosen_cells, read_count
from simstudy.scenario.model import Scenario
from simstudy.scenario.sources import ScenarioSource
from simstudy.store.location import Location

_LONGEST_CONDITION = 500
"""Past this, every cell is run: an expression may be only so long and so deep."""


def check(
    scenario: ScenarioSource,
    *,
    replicates: int | None = None,
    where: str | None = None,
    seed: int | None = None,
    out: Location | None = None,
    workers: int | None = None,
    client: Any = None,
    progress: bool | None = None,
) -> CheckResult:
    """Run the cells that a scenario's ``expect`` block concerns, and judge it.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    replicates
        By default the block's, or else the scenario's.
    where
        Judge only the cells that meet this condition.
    seed
        In place of the scenario's: a real fault fails on any seed, and a false alarm does not.
    out
        A store to keep the replicates in. Those that it already holds are not run again.
    workers, client, progress
        As for `simstudy.run`.

    Returns
    -------
    CheckResult
        Its ``verdict`` is ``pass``, ``fail`` or ``inconclusive``, and its ``table`` has a row for
        each comparison. A failed expectation raises nothing.
    """
    study = load(scenario)
    spec = expectations_of(study)
    if replicates is None:
        replicates = spec.replicates or study.replicates
    replicates = read_count(replicates, "replicates", least=2)
    needed = _needed_cells(study, where)
    seeded = study if seed is None else _reseeded(study, seed)
    results = run(
        seeded,
        out=out,
        replicates=replicates,
        where=needed,
        workers=workers,
        client=client,
        progress=progress,
    )
    cells = chosen_cells(results.store.manifest, where)
    result = judge(results.store, study, cells=cells, replicates=replicates, complete=not where)
    if study.origin is None:
        return result
    command = ["simstudy", "check", study.origin, "--replicates", str(replicates)]
    return replace(result, command=(*command, *(() if seed is None else ("--seed", str(seed)))))


def _reseeded(study: Scenario, seed: int) -> Scenario:
    content = {key: value for key, value in study.to_mapping().items() if key.lower() != "seed"}
    return load(content | {"seed": seed}, folder=study.folder)


def _needed_cells(study: Scenario, where: str | None) -> str | None:
    """A condition for the cells to run, or None for all of them."""
    own = dict.fromkeys(expectation.where for expectation in expectations_of(study).that)
    if where is not None or None in own:
        return where
    either = " or ".join(f"({condition})" for condition in own)
    return either if len(either) <= _LONGEST_CONDITION else None
