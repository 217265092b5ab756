"""The value of a factor at which a measure meets a goal, found by runs of the scenario."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import pandas as pd

from simstudy.analysis.choices import Names, chosen_names
from simstudy.analysis.planning.search import Crossing, MeasureReading, NoCrossing, RootSearch
from simstudy.analysis.summary.catalogue import find_measure, unpaired_note
from simstudy.analysis.summary.frames import with_factors
from simstudy.analysis.summary.reading import read_influences
from simstudy.arguments import named
from simstudy.engine.workers.calls import WorkersError
from simstudy.errors import InputError, RunError, SimstudyError, suggest
from simstudy.jobs.jobs import Job
from simstudy.language.conditions import describe
from simstudy.language.syntax import canonical
from simstudy.scenario.measure_names import UNPAIRED, Measure
from simstudy.scenario.model import Scenario
from simstudy.store.reader import Store, tallies

_GOAL = re.compile(
    r"(?P<name>abs\s*\(\s*(?P<signless>\w+)\s*\)|\w+)\s*(?P<relation>[<>=]=?|[≤≥])\s*"
    r"(?P<target>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,2})?)"
)
_SIDES = {">": 1, "≥": 1, "<": -1, "≤": -1, "=": 0}
_ANSWER = ("value", "lower", "upper", "holds", "reason")


@dataclass(frozen=True)
class Goal:
    """A target for a measure, such as ``power >= 0.8``. ``name`` is as the user wrote it."""

    name: str
    measure: Measure
    absolute: bool
    relation: str
    target: float

    @classmethod
    def parse(cls, text: str, own: Mapping[str, str] | None = None) -> Self:
        """Read ``power >= 0.8`` or ``abs(bias) < 0.01``."""
        if not (match := _GOAL.fullmatch(text.strip()[:200])):
            raise InputError(
                f"until: write a measure and its target, as in 'power >= 0.8', not {text!r:.60}"
            )
        name = match["signless"] or match["name"]
        measure = find_measure(name, [name], own)
        target, absolute = float(match["target"]), bool(match["signless"])
        if not measure.has_mcse or measure.name == "relative_precision":
            raise InputError(f"until: {name} is not a measure that can be solved for")
        if measure.kind == "proportion" and not 0 < target < 1:
            raise InputError(f"until: a target for {name} lies between 0 and 1, as 0.8 does")
        if (measure.kind == "positive" or absolute) and target <= 0:
            raise InputError(f"until: a target for {match['name']} must be positive")
        return cls(match["name"], measure, absolute, match["relation"], target)

    def __str__(self) -> str:
        return f"{self.name} {self.relation} {self.target:g}"

    def answer(self, crossing: Crossing, step: float | None) -> dict[str, Any]:
        """The answer at a crossing. With a step, values move to the nearest that meets the goal."""
        side = _SIDES[self.relation[0]] * (1 if crossing.rising else -1)
        values = list(crossing[:3])
        if step:
            x, lower, upper = (value / step for value in values)
            if side:
                steps = [side * math.ceil(side * value) for value in (x, lower, upper)]
            else:
                steps = [round(x), math.floor(lower), math.ceil(upper)]
            values = [float(f"{count * step:.12g}") for count in steps]
        holds = {1: "or more", -1: "or less", 0: "about"}[side]
        return dict(zip(_ANSWER, [*values, holds, ""], strict=True))

    @staticmethod
    def no_answer(reason: str) -> dict[str, Any]:
        return dict(zip(_ANSWER, [math.nan, math.nan, math.nan, "", reason], strict=True))


@dataclass(frozen=True, eq=False)
class Solutions:
    """The values of ``factor`` at which ``goal`` is reached.

    Attributes
    ----------
    table
        The other factors, ``estimator``, ``term``, the ``value`` with its 95% Monte Carlo interval
        (``lower``, ``upper``), on which side of it the goal ``holds``, the ``reason`` where there
        is no value, all the ``replicates`` that the search used, and the ``failure_rate`` of the
        fits in the run nearest to the value.
    notes
        What a reader must know to weigh the answers, such as that fits failed.
    """

    factor: str
    goal: str
    factors: tuple[str, ...]
    table: pd.DataFrame
    notes: list[str] = field(default_factory=list)

    @property
    def solved(self) -> bool:
        return bool(self.table["value"].notna().all())


_MOST_SEARCHES = 100
_SAMPLE_SIZES = (2.0, 200_000.0)

Case = tuple[dict[str, Any], str, str, Sequence[str]]
"""The other factors' levels, the estimator and the term of one search, and all its terms."""
Run = Callable[[dict[str, Any], int], Store]
"""A function that runs so many replicates of a scenario with one cell."""


class Problem:
    """What is to be solved for. Making one checks it, and runs nothing."""

    def __init__(
        self,
        study: Scenario,
        factor: str,
        until: str,
        between: tuple[float, float] | None,
        step: float | None,
    ) -> None:
        self._study, self._factor, self._goal, self._step = (
            study,
            factor,
            Goal.parse(until, study.measures),
            step,
        )
        _check_range(between, step)
        self._levels = _levels(study, factor)
        self._limits = between or _limits(factor, self._levels)

    def solve(self, cases: Iterable[Case], replicates: int, run: Run) -> Solutions:
        goal = self._goal
        searches = [_Trials(self._study, self._factor, *case, goal, run) for case in cases]
        rows = [
            each.search(self._levels, self._limits, self._step, replicates) for each in searches
        ]
        if not any(trials.measured for trials in searches):
            cause = f"no estimator gives the measure '{goal.name}'"
            raise searches[0].error or InputError("\n".join([cause, *searches[0].notes]))
        table, factors = with_factors(rows, [trials.others for trials in searches])
        notes = [note for trials in searches for note in trials.notes]
        return Solutions(self._factor, str(goal), factors, table, notes)


def cases_to_search(
    study: Scenario, jobs: Iterable[Job], factor: str, estimator: Names, term: str | None
) -> list[Case]:
    """The searches to make: one for each estimator, term and combination of other factors."""
    labels = chosen_names("estimator", estimator, study.estimators)
    jobs = list(jobs)
    reported = dict.fromkeys(each for job in jobs for fit in job.fits for each in fit.terms)
    terms = chosen_names("term", term, {**study.estimands, **reported})
    cases = dict.fromkeys(
        (
            tuple(item for item in job.levels.items() if item[0] != factor),
            fit.label,
            each,
            tuple(fit.terms),
        )
        for job in jobs
        for fit in job.fits
        for each in fit.terms
        if fit.label in labels and each in terms
    )
    if not cases:
        raise InputError("none of those estimators estimates that term in those cells")
    if len(cases) > _MOST_SEARCHES:
        raise InputError(
            f"that is {len(cases):,} searches, and the limit is {_MOST_SEARCHES}; "
            f"choose cells with {named('where')}, or name an {named('estimator')}"
        )
    return [(dict(others), label, each, own) for others, label, each, own in cases]


class _Losses(NamedTuple):
    """The fits that failed in one run at ``x``, and the commonest reason."""

    x: float
    replicates: int
    failed: int
    reason: str
    are_left_out: bool
    unpaired: int


@dataclass
class _Trials:
    """Runs of one estimator in one cell, at values of ``factor``."""

    study: Scenario
    factor: str
    others: Mapping[str, Any]
    label: str
    term: str
    terms: Sequence[str]
    goal: Goal
    run: Run
    used: int = field(default=0, init=False)
    error: SimstudyError | None = field(default=None, init=False)
    measured: bool = field(default=False, init=False)
    notes: list[str] = field(default_factory=list, init=False)
    _losses: list[_Losses] = field(default_factory=list, init=False)

    def search(
        self,
        levels: Sequence[float],
        limits: tuple[float, float],
        step: float | None,
        replicates: int,
    ) -> dict[str, Any]:
        """Search, and return one row of the answer."""
        goal, step = self.goal, step or (1.0 if self._must_be_whole(levels) else None)
        search = RootSearch(self._read, goal.measure.kind, goal.target, replicates, limits, step)
        try:
            answer = goal.answer(search.run(*_start(levels, limits)), step)
        except NoCrossing as reason:
            refusal = f" (some values could not be run: {self.error})" if self.error else ""
            answer = goal.no_answer(f"{goal.name} {reason}{refusal}")
        self.measured = bool(search.readings)
        rate = math.nan
        if losses := self._losses_near(answer["value"]):
            rate = losses.failed / losses.replicates
            subject = describe({**self.others, "estimator": self.label, "term": self.term})
            self.notes = [f"{subject}: {note}" for note in self._cautions(losses)]
        row = {"estimator": self.label, "term": self.term, **answer}
        return row | {"replicates": self.used, "failure_rate": rate}

    def _losses_near(self, x: float) -> _Losses | None:
        """The failures of the full run nearest to x, or the worst ones if there is no x."""
        if math.isnan(x):
            return max(self._losses, key=lambda each: each.failed / each.replicates, default=None)
        return min(self._losses, key=lambda each: (-each.replicates, abs(each.x - x)))

    def _cautions(self, losses: _Losses) -> Iterator[str]:
        if losses.failed:
            yield (
                (
                    f"{losses.failed:,} of {losses.replicates:,} fits "
                    f"({100 * losses.failed / losses.replicates:.3g}%) failed at {self.factor} = "
                    f"{losses.x:.6g}, most often because: {losses.reason.rstrip('.')}."
                )
                + f" They are left out of {self.goal.name}{self._how_to_count()}."
                * losses.are_left_out
            )
        if losses.unpaired:
            yield unpaired_note(losses.unpaired)

    def _how_to_count(self) -> str:
        event = {"rejection_rate": "rejects", "coverage": "covers"}.get(self.goal.measure.name)
        how = f"; to count them, solve for a measure of your own, mean(where(failed, 0, {event}))"
        return how if event else ""

    def _read(self, x: float, replicates: int) -> MeasureReading | None:
        try:
            store = self.run(self._content(x), replicates)
        except WorkersError:
            raise
        except (InputError, RunError) as error:
            self.error = self.error or error
            return None
        name = self.goal.measure.name
        influences = read_influences(store, 0, self.label, self.term, wanted=[name])
        self.used += influences.replicates
        count, found = influences.count(name), influences.measures
        failed = int(found["n_failed"])
        reason = _commonest_failure(store, self.label) if failed else ""
        unpaired = int(found.get(name + UNPAIRED, 0))
        self._losses.append(
            _Losses(x, influences.replicates, failed, reason, count <= found["n_ok"], unpaired)
        )
        if not count:
            return None
        value, mcse = found[name], found[name + "_mcse"]
        return MeasureReading(
            float(abs(value) if self.goal.absolute else value), float(mcse), count
        )

    def _must_be_whole(self, levels: Sequence[float]) -> bool:
        """Whether the scenario refuses a fraction, as it does for a count of anything."""
        if self.factor == "n" or any(level % 1 for level in levels):
            return self.factor == "n"
        middle = (min(levels) + max(levels)) // 2
        self._read(middle + 0.37, 2)
        self._losses.clear()
        refused, self.error = isinstance(self.error, InputError), None
        return refused

    def _content(self, x: float) -> dict[str, Any]:
        content = self.study.to_mapping()
        for key in ("expect", "published", "display", "reference"):
            content.pop(key, None)
        parameters = content.get("parameters") or {}
        labels, measure = [self.label], self.goal.measure
        if measure.uses_reference:
            content["reference"] = self.study.spec.reference or next(iter(self.study.estimators))
            labels.append(content["reference"])
        if measure.name not in self.study.measures:
            content.pop("measures", None)
        return content | {
            # Fresh data sets for every trial, even on R's stream, where seeds count replicates.
            "seed": self.study.seed + self.used,
            "grid": {name: self._written(name) for name in self.others} | {self.factor: [x]},
            "parameters": {name: text for name, text in parameters.items() if name != self.factor},
            "estimators": {label: content["estimators"][label] for label in labels},
            "estimands": self._estimands(),
        }

    def _estimands(self) -> dict[str, Any]:
        """The estimands that the trial's estimators report, since no others may be listed."""
        terms = filter(self.terms.__contains__, self.study.stated_estimands)
        return {term: canonical(self.study.estimands[term]) for term in terms}

    def _written(self, factor: str) -> Any:
        """A factor's one level. A label keeps its expression."""
        level, grid = self.others[factor], self.study.content["grid"]
        for block in grid if isinstance(grid, list) else [grid]:
            if (
                isinstance(level, str)
                and isinstance(block[factor], dict)
                and level in block[factor]
            ):
                return {level: block[factor][level]}
        return [{"true": True, "false": False}.get(level, level)]


def _commonest_failure(store: Store, label: str) -> str:
    messages = (m for tally in tallies(store, [0]) if tally.label == label for m in tally.messages)
    failures = (message for message in messages if message.kind == "failed")
    commonest = max(failures, key=lambda message: message.times, default=None)
    return commonest.text if commonest else "no reason was given"


def _check_range(between: tuple[float, float] | None, step: float | None) -> None:
    if between and not -math.inf < between[0] < between[1] < math.inf:
        raise InputError(f"between takes a low and a high value, not {between[0]:g} {between[1]:g}")
    if step is not None and not 0 < step < math.inf:
        raise InputError(f"the step must be positive, not {step:g}")


def _levels(study: Scenario, factor: str) -> list[float]:
    known = {name: [value] for name, value in study.spec.parameters.items()} | study.factors
    if factor not in known:
        raise InputError(f"there is no factor or parameter '{factor}'{suggest(factor, known)}")
    if not all(isinstance(level, int | float) for level in known[factor]):
        raise InputError(f"'{factor}' is not a plain number, so it cannot be solved for")
    return list(map(float, known[factor]))


def _limits(factor: str, levels: Sequence[float]) -> tuple[float, float]:
    if factor == "n":
        return _SAMPLE_SIZES[0], max(_SAMPLE_SIZES[1], *levels)
    return 0.0 if min(levels) >= 0 else -math.inf, math.inf


def _start(levels: Sequence[float], limits: tuple[float, float]) -> tuple[float, float]:
    """Two different values within the limits."""
    low, high = (min(max(level, limits[0]), limits[1]) for level in (min(levels), max(levels)))
    if low < high:
        return low, high
    reach = abs(low) / 2 or 1.0
    return max(low - reach, limits[0]), min(high + reach, limits[1])
