"""The claims that an expectation makes in each cell, and the confidence limits that test them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from simstudy.analysis.measures.paired import Influence, Influences
from simstudy.analysis.measures.sample import ReplicateSample, resized
from simstudy.analysis.significance import degrees_of_freedom
from simstudy.analysis.statistics.moments import Series
from simstudy.analysis.statistics.quantiles import order_statistics
from simstudy.analysis.summary.catalogue import describe_measure, diagnostic_measures, find_measure
from simstudy.analysis.summary.defining import diagnostics_of
from simstudy.analysis.summary.reading import CellReader, ReadOptions
from simstudy.errors import InputError
from simstudy.language.compiler import evaluate
from simstudy.language.conditions import describe
from simstudy.language.parser import parse_expression
from simstudy.language.values import show_level
from simstudy.scenario.measure_names import MCSE, TEST, Measure
from simstudy.scenario.model import Scenario
from simstudy.scenario.sections.reporting import Levels, cells_of, steps
from simstudy.scenario.specs import ABSOLUTE, TRENDS, Expectation

# Confidence limits for a measure, or for the gap between two, at any error rate.
#
# A file's false-alarm rate is shared among its comparisons, so limits lie far out in the tails,
# where a normal approximation is poor. Proportions get exact limits. Other measures get Student's,
# with the degrees of freedom of their MCSE, and widened on the side of their skew.

Limits = Callable[[float], tuple[float, float]]
"""A function from the chance that either limit is wrong, to the lower and upper limits."""

_RISE_WITH_OUTLIERS = ("sd", "mse", "rmse")
_LEAST = {"positive": 0.0, "percent": -100.0}
_LARGEST_EXPONENT = 700


class Measured:
    """One estimator's measures in one cell."""

    def __init__(self, influences: Influences) -> None:
        self.influences, self.values = influences, influences.measures

    def describe(self, name: str) -> Measure:
        return describe_measure(name, self.influences.expressions.definitions)

    def is_unstable(self, name: str) -> bool:
        return any(self.values[flag] for flag in self.describe(name).flags)

    def floor(self, name: str) -> Influence:
        """A lower bound on a measure, which a few replicates cannot dominate.

        One wild estimate makes an RMSE twice its MCSE however large it is, which would hide that
        it is large. Clipping the largest errors can only lower it.
        """
        tamed = name in _RISE_WITH_OUTLIERS and self.is_unstable(name)
        return (self._clipped if tamed else self.influences)[name]

    @cached_property
    def _clipped(self) -> Influences:
        chunks, count = self.influences.chunks, self.influences.count("mean")

        def sizes() -> Iterator[Series]:
            return ({"size": np.abs(e)} for each in chunks() if (e := each.errors()) is not None)

        rank = math.floor((1 - 1 / math.sqrt(count)) * (count - 1))
        cap = order_statistics(sizes, {"size": count}, {"size": [rank]})["size"][rank]

        def clipped(sample: ReplicateSample) -> ReplicateSample:
            errors = sample.errors()
            estimate = None if errors is None else sample.origin + np.clip(errors, -cap, cap)
            return ReplicateSample(estimate, truth=sample.truth, status=sample.status)

        return Influences(lambda: map(clipped, chunks()), wanted=_RISE_WITH_OUTLIERS)


def own_limits(measured: Measured, name: str, *, absolute: bool = False) -> Limits:
    """The confidence limits of one measure, or of its absolute value."""
    count = measured.influences.count(name)
    kind, value = measured.describe(name).kind, measured.values.get(name, math.nan)
    if kind == "proportion" and count:
        return partial(exact_limits, round(value * count), count)
    if name == "median_ci_length" and value == math.inf:
        unbounded = own_limits(measured, "unbounded_rate")
        return lambda tail: (math.inf if unbounded(tail)[0] > 0.5 else 0.0, math.inf)
    influence, tamed = measured.influences[name], measured.floor(name)
    plain = _student(influence, count)
    floor = plain if tamed is influence else _student(tamed, count)

    def limits(tail: float) -> tuple[float, float]:
        low, high = floor(tail)[0], plain(tail)[1]
        if kind in _LEAST and 0 < (size := value - _LEAST[kind]) < math.inf:
            # A spread or a ratio that came out low has too low an MCSE; its logarithm does not.
            high = value + size * math.expm1(min((high - value) / size, _LARGEST_EXPONENT))
        return max(low, _LEAST.get(kind, -math.inf)), high

    def folded(tail: float) -> tuple[float, float]:
        low, high = limits(tail / 2)
        return max(low, -high, 0), max(-low, high)

    return folded if absolute else limits


def gap_limits(first: Measured, second: Measured, name: str, *, absolute: bool = False) -> Limits:
    """The confidence limits of the first's measure minus the second's, paired by replicate."""
    count = min(first.influences.count(name), second.influences.count(name))
    one, other = first.influences[name], second.influences[name]
    kind = first.describe(name).kind
    if kind == "proportion" and count:
        return _newcombe(own_limits(first, name), own_limits(second, name), one, other, count)
    if math.inf in (one.value, other.value):
        return _unpaired(own_limits(first, name), own_limits(second, name))
    if absolute and kind != "positive":
        return _sizes_gap(one, other, count)
    lower = _student(first.floor(name) - other, count)
    upper = _student(one - second.floor(name), count)
    return lambda tail: (lower(tail)[0], upper(tail)[1])


def exact_limits(successes: float, trials: float, tail: float) -> tuple[float, float]:
    """Clopper and Pearson's limits: each is wrong with a chance of at most ``tail``."""
    from scipy.special import betaincinv

    failures = trials - successes
    low = betaincinv(successes, failures + 1, tail) if successes > 0 else 0.0
    high = 1 - betaincinv(failures, successes + 1, tail) if failures > 0 else 1.0
    return float(low), float(high)


def _student(influence: Influence, count: int) -> Limits:
    from scipy.special import stdtrit

    value, mcse = influence.value, influence.mcse
    if math.isinf(value):
        return lambda tail: (value, value)
    if count < 2 or not math.isfinite(value + mcse):
        return lambda tail: (-math.inf, math.inf)
    degrees = min(degrees_of_freedom(influence.terms, count), influence.degrees)
    shares = influence.terms / (mcse or 1.0)
    skew = float(np.square(shares) @ shares)

    def limits(tail: float) -> tuple[float, float]:
        reach = -stdtrit(degrees, tail)
        lean = skew * (2 * reach**2 + 1) / 6  # Cornish and Fisher's term, for a studentised mean.
        return value - mcse * (reach + max(-lean, 0)), value + mcse * (reach + max(lean, 0))

    return limits


def _unpaired(first: Limits, second: Limits) -> Limits:
    """Limits for a gap with an infinite length, which cannot be paired. NaN if both may be so."""

    def limits(tail: float) -> tuple[float, float]:
        (low, high), (other_low, other_high) = first(tail / 2), second(tail / 2)
        return float(low) - float(other_high), float(high) - float(other_low)

    return limits


def _sizes_gap(one: Influence, other: Influence, count: int) -> Limits:
    """Limits for |a| − |b|, the greatest over ± of the least over ± of ±a ± b, or the reverse."""
    pairs = product((one, -one), (other, -other))
    gaps = [_student(own - rival, count) for own, rival in pairs]

    def limits(tail: float) -> tuple[float, float]:
        low, high = np.reshape([gap(tail / 2) for gap in gaps], (2, 2, 2)).transpose(2, 0, 1)
        return float(low.min(axis=1).max()), float(high.max(axis=0).min())

    return limits


def _newcombe(
    first: Limits, second: Limits, one: Influence, other: Influence, count: int
) -> Limits:
    """Newcombe's (1998) limits for paired proportions, from each one's own limits."""
    p, q, scale = one.value, other.value, one.mcse * other.mcse
    # One replicate's worth is taken off, so that full agreement is not taken as certain.
    shared = float(np.sum(one.terms * resized(other.terms, len(one.terms), 0.0)))
    shared = min(shared, max(shared - 1 / count**2, 0))
    correlation = shared / scale if scale else 0.0

    def reach(own: float, rival: float) -> float:
        return math.sqrt(max(own * own + rival * rival - 2 * correlation * own * rival, 0))

    def limits(tail: float) -> tuple[float, float]:
        (p_low, p_high), (q_low, q_high) = first(tail), second(tail)
        return p - q - reach(p - p_low, q_high - q), p - q + reach(p_high - p, q - q_low)

    return limits


_ORDERINGS = dict(zip(TRENDS, ("above", "below"), strict=True))
_MOST_KEPT = 2**18
"""The most replicates kept in memory, in case a later comparison has them as its rival."""


class Subject(NamedTuple):
    """One estimator's estimates of one term, in the cell at a position of the store."""

    cell: int
    estimator: str
    term: str


@dataclass(frozen=True)
class CellClaim:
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

    def __init__(
        self, reading: ReadOptions, scenario: Scenario, cells: Sequence[int] | None
    ) -> None:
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

    def comparisons(self, expectations: Sequence[Expectation]) -> list[list[CellClaim] | str]:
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
        """The comparisons that each of an expectation's claims asks for."""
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

    def _compare(self, request: _Request) -> CellClaim | str | InputError:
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
        return CellClaim(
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
    made: Mapping[_Request, CellClaim | str | InputError],
) -> list[CellClaim] | str:
    """An expectation's comparisons, omitting estimators without the measure unless named."""
    found = []
    for requests in plan:
        own = [made[request] for request in requests]
        usable = [each for each in own if isinstance(each, CellClaim)]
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
