"""Give each cell as many replicates as its Monte Carlo standard errors need."""

import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from simstudy.analysis.choices import split_names
from simstudy.analysis.planning.precision import FIRST_ROUND, Achieved, achieved, next_round
from simstudy.analysis.summary.catalogue import find_measure
from simstudy.analysis.summary.frames import counted, span
from simstudy.api.results import Results
from simstudy.api.run import run
from simstudy.api.scenarios import load
from simstudy.api.selection import read_count
from simstudy.errors import InputError
from simstudy.language.conditions import describe
from simstudy.scenario.sources import ScenarioSource

DEFAULT_CAP = 100_000
_MOST_LISTED = 10

Key = tuple[tuple[str, Any], ...]


class Precision(NamedTuple):
    """``notes`` gives the replicates used, then each cell that the cap left short of a target."""

    results: Results
    met: bool
    notes: list[str]


def run_to_precision(
    scenario: ScenarioSource,
    targets: Mapping[str, float] | Sequence[str],
    *,
    cap: int | None = None,
    **run_options: Any,
) -> Precision:
    """Run in rounds, until every estimator's MCSEs meet ``targets`` or a cell has ``cap``.

    ``targets`` maps measures to MCSEs, or is texts such as ``coverage=0.002``. Each round's size
    follows from the replicates of the rounds before it alone, so workers, interruptions and what
    the store already holds do not change it.
    """
    study, wanted = load(scenario), _read_targets(targets)
    most = DEFAULT_CAP if cap is None else read_count(cap, "replicates")
    sizes: dict[Key, int] = {}

    def size(levels: Mapping[str, Any]) -> int:
        return sizes.setdefault(_key(levels), min(FIRST_ROUND, most))

    first = results = run(study, replicates=size, **run_options)
    run_options |= {"out": first.location, "recompute": ()}
    cells = {
        tuple((name, cell.levels[name]) for name in study.factors): at
        for at, cell in enumerate(first.store.manifest.cells)
    }
    latest: dict[Key, list[Achieved]] = {}
    growing = list(sizes)
    while growing:
        latest |= {
            key: list(achieved(results.store, cells[key], wanted, sizes[key])) for key in growing
        }
        _check_targets_apply(wanted, latest)
        grown = {key: _next_size(latest[key], sizes[key], most) for key in growing}
        if growing := [key for key in growing if grown[key] > sizes[key]]:
            sizes |= grown
            results = run(study, replicates=size, **run_options)
    if results is not first:  # A temporary store lasts only as long as the first results do.
        weakref.finalize(results.store, id, first.store)
    short = {key: [each for each in latest[key] if not each.mcse <= each.target] for key in sizes}
    short = {key: misses for key, misses in short.items() if misses}
    notes = _notes(wanted, sizes, short)
    records = results.store.manifest.cells
    if any(max(records[cells[key]].requested.values(), default=0) > sizes[key] for key in sizes):
        notes.append("The store already held more replicates than that, and its summary uses all.")
    return Precision(results, not short, notes)


def _key(levels: Mapping[str, Any]) -> Key:
    return tuple(levels.items())


def _read_targets(targets: Mapping[str, float] | Sequence[str]) -> dict[str, float]:
    pairs: Iterable[tuple[str, Any]]
    if isinstance(targets, Mapping):
        pairs = targets.items()
    else:
        pairs = (text.partition("=")[::2] for text in split_names(targets))
    wanted = {}
    for given, value in pairs:
        try:
            target = float(value)
        except (TypeError, ValueError):
            target = math.nan
        if not 0 < target < math.inf:
            raise InputError(f"mcse: give '{given}' a positive target, as in coverage=0.002")
        measure = find_measure(given.strip(), [given.strip()])
        if not measure.has_mcse:
            raise InputError(f"mcse: '{measure.name}' has no Monte Carlo standard error")
        wanted[measure.name] = target
    if not wanted:
        raise InputError("mcse: name a measure and its target, as in coverage=0.002")
    return wanted


def _check_targets_apply(wanted: Iterable[str], latest: Mapping[Key, list[Achieved]]) -> None:
    found = {each.measure for cell in latest.values() for each in cell}
    for name in wanted:
        if name not in found:
            raise InputError(f"mcse: no estimator gives the measure '{name}'")


def _next_size(cell: Iterable[Achieved], done: int, cap: int) -> int:
    """More replicates help neither an infinite measure nor an estimator at its own limit."""
    needs = [
        each.needed
        for each in cell
        if each.target < each.mcse < math.inf and each.replicates == done
    ]
    return next_round(done, max(needs), cap) if needs else done


def _notes(
    wanted: Mapping[str, float], sizes: Mapping[Key, int], short: Mapping[Key, list[Achieved]]
) -> list[str]:
    aim = ", ".join(f"{name} {target:g}" for name, target in wanted.items())
    notes = [
        f"MCSE target ({aim}) met in {len(sizes) - len(short):,} of "
        f"{counted(len(sizes), 'cell')}, with {span(list(sizes.values()))} replicates a cell."
    ]
    for key, misses in list(short.items())[:_MOST_LISTED]:
        worst = max(misses, key=lambda each: each.needed if math.isfinite(each.mcse) else 0)
        cell = f" where {describe(dict(key))}" if key else ""
        subject = f"{worst.estimator}'s {worst.measure}"
        if math.isfinite(worst.mcse):
            notes.append(
                f"Hit the cap of {worst.replicates:,}{cell}: {subject} has MCSE {worst.mcse:.2g}, "
                f"and needs about {float(f'{worst.needed:.2g}'):,.10g} replicates."
            )
        else:
            notes.append(f"No finite MCSE for {subject}{cell}.")
    if len(short) > _MOST_LISTED:
        notes.append(f"And {counted(len(short) - _MOST_LISTED, 'more cell')} short of the target.")
    return notes
