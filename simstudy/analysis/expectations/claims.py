"""From an expectation to the comparisons that it makes, cell by cell."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import chain, product
from typing import NamedTuple

from simstudy.analysis.expectations.evidence import Limits, Measured, gap_limits, own_limits
from simstudy.analysis.summary.catalogue import diagnostic_measures, find_measure
from simstudy.analysis.summary.defining import diagnostics_of
from simstudy.analysis.summary.reading import CellReader, Reading
from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.language.conditions import describe, show_level
from simstudy.language.parser import parse_expression
from simstudy.scenario.measure_names import MCSE, TEST, Measure
from simstudy.scenario.model import Scenario
from simstudy.scenario.sections.expect import Levels, cells_of, steps
from simstudy.scenario.specs.expect import ABSOLUTE, TRENDS, Expectation

_ORDERINGS = dict(zip(TRENDS, ("above", "below"), strict=True))
_MOST_KEPT = 2**18
"""Replicates that stay in memory, in case a later comparison has them as its rival."""


class Subject(NamedTuple):
    """One estimator's estimates of one term, in the cell at a position of the store."""

    cell: int
    estimator: str
    term: str


@dataclass(frozen=True)
class Comparison:
    """One claim in one cell, with the evidence on it.

    Attributes
    ----------
    cells
        The cell; for a trend, also the one a step before it.
    relation
        ``equals``, ``between``, ``below`` or ``above``.
    targets
        What the value is compared with: numbers, or the ``rival``'s value.
    mcse, limits
        Those of the value; with a rival, those of the paired gap from it.
    failure_rate
        The larger of the subject's and the rival's.
    """

    cells: tuple[Levels, ...]
    estimator: str
    term: str
    measure: str
    relation: str
    targets: tuple[float, ...]
    rival: str | None
    value: float
    mcse: float
    limits: Limits
    replicates: int
    failure_rate: float
    unstable: bool


class _Request(NamedTuple):
    """A comparison that is yet to be made, of the measure ``name`` as ``key`` writes it."""

    subject: Subject
    rival: Subject | None
    key: str
    name: str
    relation: str
    targets: Sequence[float | str]


class Claims:
    """The comparisons that a store can speak to, within ``cells`` if they are given."""

    def __init__(self, reading: Reading, scenario: Scenario, cells: Sequence[int] | None) -> None:
        self.reading, self.scenario, self.manifest = reading, scenario, reading.store.manifest
        chosen = range(len(self.manifest.cells)) if cells is None else cells
        self._positions = {
            frozenset(self.manifest.cells[position].levels.items()): position for position in chosen
        }
        self._wanted: dict[Subject, dict[str, bool]] = {}
        """The measures that each subject needs, and whether it needs their terms."""
        largest = max(max(cell.requested.values(), default=1) for cell in self.manifest.cells)
        kept = max(_MOST_KEPT // min(largest, reading.stop or largest), 2)
        self._measured = lru_cache(maxsize=min(kept, 1000))(self._read)
        self._reader = lru_cache(maxsize=2)(partial(CellReader, reading))

    def comparisons(self, expectations: Sequence[Expectation]) -> list[list[Comparison] | str]:
        """For each expectation, its comparisons or what is wrong with it.

        All of them are gathered first, so that each sample is read once.
        """
        plans: list[list[list[_Request]] | str] = []
        for expectation in expectations:
            try:
                plans.append(list(self._requests(expectation)))
            except InputError as error:
                plans.append(str(error))
        groups = (group for plan in plans if not isinstance(plan, str) for group in plan)
        requests = sorted(chain.from_iterable(groups), key=lambda request: request.subject)
        made = {request: self._compare(request) for request in requests}
        pairs = zip(expectations, plans, strict=True)
        return [plan if isinstance(plan, str) else _usable(e, plan, made) for e, plan in pairs]

    def _requests(self, expectation: Expectation) -> Iterator[list[_Request]]:
        """Those of each of its claims."""
        cells, own = cells_of(expectation, self.scenario), self.reading.definitions
        for key, claim in expectation.claims.items():
            measure = self._find(key if key in own else key.removeprefix(ABSOLUTE))
            name, is_share = measure.name, measure.kind == "proportion"
            for relation, targets in claim.relations():
                pairs = list(self._pairs(expectation, cells, relation, targets))
                for subject, rival in pairs:
                    for party in filter(None, (subject, rival)):
                        wanted = self._wanted.setdefault(party, {})
                        wanted[name] = wanted.get(name, False) or bool(rival) or not is_share
                yield [_Request(*pair, key, name, relation, targets) for pair in pairs]

    def _pairs(
        self,
        expectation: Expectation,
        cells: list[Levels],
        relation: str,
        targets: Sequence[float | str],
    ) -> Iterator[tuple[Subject, Subject | None]]:
        """Each subject, and the rival that it is compared with, if any."""
        labels = expectation.estimator or list(self.scenario.estimators)
        terms = expectation.term or [
            t for t in self.manifest.terms if t in self.scenario.estimands or t == TEST
        ]
        target = targets[0]
        trend = relation in TRENDS
        spans = steps(cells, str(target), self.scenario) if trend else [(c, c) for c in cells]
        for (before, cell), label, term in product(spans, labels, terms):
            if not (subject := self._subject(cell, label, term)):
                continue
            if not trend and target not in self.scenario.estimators:
                yield subject, None
                continue
            rival = self._subject(before, label if trend else str(target), term)
            if rival and rival != subject:
                yield subject, rival

    def _compare(self, request: _Request) -> Comparison | str | InputError:
        """The comparison; or the measure that is lacking; or the mistake."""
        subject, rival, key, name, relation, targets = request
        parties = {each: self._measured(each) for each in (subject, rival) if each}
        for party, measured in parties.items():
            # Some measures need a few replicates, or estimates that vary.
            if name not in measured.values and measured.values["n_ok"] > 2:
                levels = describe(self.manifest.cells[party.cell].levels)
                return f"{party.estimator} has no {name}" + (f" at {levels}" if levels else "")
        own, absolute = parties[subject], key != name and key.startswith(ABSOLUTE)
        value, mcse = (float(own.values.get(name + end, math.nan)) for end in ("", MCSE))
        numbers: tuple[float, ...]
        if rival:
            sides = [each.influences[name] for each in parties.values()]
            sides = list(map(abs, sides)) if absolute else sides
            limits = gap_limits(own, parties[rival], name, absolute=absolute)
            numbers, mcse = (sides[1].value,), (sides[0] - sides[1]).mcse
        else:
            limits = own_limits(own, name, absolute=absolute)
            try:
                numbers = tuple(self._number(each, subject) for each in targets)
                _check_targets(own.describe(name), numbers)
            except InputError as error:
                return error
        cells = [self.manifest.cells[i].levels for i in dict.fromkeys(p.cell for p in parties)]
        against = f"{targets[0]} = {show_level(cells[1][str(targets[0])])}" if cells[1:] else None
        return Comparison(
            cells=tuple(cells),
            estimator=subject.estimator,
            term=subject.term,
            measure=key,
            relation=_ORDERINGS.get(relation, relation),
            targets=numbers,
            rival=against or (rival.estimator if rival else None),
            value=abs(value) if absolute else value,
            mcse=mcse,
            limits=limits,
            replicates=min(each.influences.replicates for each in parties.values()),
            failure_rate=max(each.values.get("failure_rate", 0) for each in parties.values()),
            unstable=any(each.is_unstable(name) for each in parties.values()),
        )

    def _find(self, name: str) -> Measure:
        diagnostics = diagnostics_of(self.reading.store)
        return find_measure(name, diagnostic_measures(diagnostics), self.reading.definitions)

    def _position(self, levels: Levels) -> int | None:
        return self._positions.get(frozenset(levels.items()))

    def _subject(self, levels: Levels, label: str, term: str) -> Subject | None:
        cell = self._position(levels)
        if cell is None or not self.manifest.cells[cell].requested.get(label):
            return None
        has_term = term in self.manifest.estimator(label).terms
        is_current = self.manifest.in_scenario(cell, label, term)
        return Subject(cell, label, term) if has_term and is_current else None

    def _read(self, subject: Subject) -> Measured:
        wanted = self._wanted[subject]
        influences = self._reader(subject.cell).influences(subject.estimator, subject.term, wanted)
        influences.of(name for name, needs_terms in wanted.items() if needs_terms)
        return Measured(influences)

    def _number(self, target: float | str, subject: Subject) -> float:
        if isinstance(target, float):
            return target
        cell = self.manifest.cells[subject.cell]
        parameters = {name: value for name, value in cell.parameters.items() if value is not None}
        number = evaluate(parse_expression(target), parameters | self.scenario.scope(cell.levels))
        if not isinstance(number, float) or math.isnan(number):
            raise InputError(f"the target '{target}' is not a number at {describe(cell.levels)}")
        return number


def _usable(
    expectation: Expectation,
    plan: list[list[_Request]],
    made: Mapping[_Request, Comparison | str | InputError],
) -> list[Comparison] | str:
    """Estimators that lack a measure are passed over, unless they are named or all do."""
    found = []
    for requests in plan:
        own = [made[request] for request in requests]
        usable = [each for each in own if isinstance(each, Comparison)]
        for each in own:
            is_needed = isinstance(each, str) and (expectation.estimator or not usable)
            if is_needed or isinstance(each, InputError):
                return str(each)
        found += usable
    return found


def _check_targets(measure: Measure, numbers: Sequence[float]) -> None:
    if len(numbers) == 2 and numbers[0] >= numbers[1]:
        raise InputError(f"the first limit, {numbers[0]:g}, must be below the second")
    if measure.kind == "proportion" and (numbers[0] > 1 or numbers[-1] < 0):
        raise InputError(
            f"{measure.name} is a proportion, from 0 to 1, so it cannot be {numbers[0]:g}"
        )
