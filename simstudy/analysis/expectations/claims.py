"""From an expectation to the comparisons that it makes, cell by cell."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, product

from simstudy.analysis.expectations.evidence import Limits, Measured, gap_limits, own_limits
from simstudy.analysis.summary.catalogue import describe_measure, diagnostic_measures, find_measure
from simstudy.analysis.summary.reference import reference_estimator
from simstudy.analysis.summary.sample import Sample, read_sample
from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.language.conditions import describe, show_level
from simstudy.language.parser import parse_expression
from simstudy.scenario.expect import Levels, cells_of, steps
from simstudy.scenario.expect_spec import ABSOLUTE, TRENDS, Expectation
from simstudy.scenario.model import Scenario
from simstudy.store.reader import Store

_ORDERINGS = dict(zip(TRENDS, ("above", "below"), strict=True))


@dataclass(frozen=True)
class Subject:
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


class Claims:
    """The comparisons that a store can speak to, within ``cells`` if they are given."""

    def __init__(
        self, store: Store, scenario: Scenario, cells: Sequence[int] | None, stop: int | None
    ) -> None:
        self.store, self.scenario, self.stop = store, scenario, stop
        self.manifest = store.manifest
        chosen = range(len(self.manifest.cells)) if cells is None else cells
        self._positions = {
            frozenset(self.manifest.cells[position].levels.items()): position for position in chosen
        }
        self._reference = reference_estimator(store)
        self._measured = lru_cache(maxsize=4)(self._read)

    def comparisons(self, expectation: Expectation) -> list[Comparison]:
        """Estimators that lack a measure are passed over, unless they are named or all do."""
        cells = cells_of(expectation, self.scenario)
        found = []
        for key, claim in expectation.claims.items():
            self._check_name(key.removeprefix(ABSOLUTE))
            for relation, targets in claim.relations():
                pairs = list(self._pairs(expectation, cells, relation, targets))
                own = [self._compare(*pair, key, relation, targets) for pair in pairs]
                usable = [each for each in own if not isinstance(each, str)]
                if len(usable) < len(own) and (expectation.estimator or not usable):
                    raise InputError(next(each for each in own if isinstance(each, str)))
                found += usable
        return found

    def _pairs(
        self,
        expectation: Expectation,
        cells: list[Levels],
        relation: str,
        targets: Sequence[float | str],
    ) -> Iterator[tuple[Subject, Subject | None]]:
        """Each subject, and the rival that it is compared with, if any."""
        labels = expectation.estimator or list(self.scenario.estimators)
        terms = expectation.term or list(self.scenario.estimands)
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

    def _compare(
        self,
        subject: Subject,
        rival: Subject | None,
        key: str,
        relation: str,
        targets: Sequence[float | str],
    ) -> Comparison | str:
        """The comparison, or why there can be none."""
        name, absolute = key.removeprefix(ABSOLUTE), key.startswith(ABSOLUTE)
        parties = {each: self._measured(each) for each in (subject, rival) if each}
        for party, measured in parties.items():
            # Some measures need a few replicates, or estimates that vary.
            if name not in measured.values and measured.values["n_ok"] > 2:
                levels = describe(self.manifest.cells[party.cell].levels)
                return f"{party.estimator} has no {name}" + (f" at {levels}" if levels else "")
        sides = [each.influences[name] for each in parties.values()]
        sides = list(map(abs, sides)) if absolute else sides
        numbers: tuple[float, ...]
        if rival:
            limits = gap_limits(parties[subject], parties[rival], name, absolute=absolute)
            numbers, mcse = (sides[1].value,), (sides[0] - sides[1]).mcse
        else:
            limits = own_limits(parties[subject], name, absolute=absolute)
            numbers, mcse = tuple(self._number(each, subject) for each in targets), sides[0].mcse
            _check_targets(name, numbers)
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
            value=sides[0].value,
            mcse=mcse,
            limits=limits,
            replicates=min(len(each.sample) for each in parties.values()),
            failure_rate=max(each.values.get("failure_rate", 0) for each in parties.values()),
            unstable=any(each.is_unstable(name) for each in parties.values()),
        )

    def _check_name(self, name: str) -> None:
        diagnostics = chain.from_iterable(map(self.store.diagnostics, self.manifest.labels))
        find_measure(name, diagnostic_measures(diagnostics))

    def _position(self, levels: Levels) -> int | None:
        return self._positions.get(frozenset(levels.items()))

    def _subject(self, levels: Levels, label: str, term: str) -> Subject | None:
        cell = self._position(levels)
        if cell is None or not self.manifest.cells[cell].requested.get(label):
            return None
        return Subject(cell, label, term) if term in self.manifest.estimator(label).terms else None

    def _read(self, subject: Subject) -> Measured:
        cell, term, reference = subject.cell, subject.term, self._reference
        sample = read_sample(self.store, cell, subject.estimator, term, stop=self.stop)
        if reference == subject.estimator:
            return Measured(sample.against(sample), self.manifest.level)
        estimates = self.store.read(cell, reference, stop=self.stop, only={"estimate"})
        sample = sample.against(Sample.of(estimates, term, None))
        return Measured(sample, self.manifest.level)

    def _number(self, target: float | str, subject: Subject) -> float:
        if isinstance(target, float):
            return target
        cell = self.manifest.cells[subject.cell]
        parameters = {name: value for name, value in cell.parameters.items() if value is not None}
        number = evaluate(parse_expression(target), parameters | self.scenario.scope(cell.levels))
        if not isinstance(number, float) or math.isnan(number):
            raise InputError(f"the target '{target}' is not a number at {describe(cell.levels)}")
        return number


def _check_targets(name: str, numbers: Sequence[float]) -> None:
    if len(numbers) == 2 and numbers[0] >= numbers[1]:
        raise InputError(f"the first limit, {numbers[0]:g}, must be below the second")
    if describe_measure(name).kind == "proportion" and (numbers[0] > 1 or numbers[-1] < 0):
        raise InputError(f"{name} is a proportion, from 0 to 1, so it cannot be {numbers[0]:g}")
