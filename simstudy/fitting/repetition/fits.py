"""A fit under ``for``, ``by``, ``per`` or ``cross_fit``, or one across lists."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.fitting.bound_fit import BoundFit, Masks, RowOptions, step_key, with_notes, within
from simstudy.fitting.design_matrix import DesignMatrix
from simstudy.fitting.refitting import FittedModel
from simstudy.fitting.repetition.samples import (
    Derived,
    EachEntry,
    EachLevel,
    Origin,
    RowPerEntry,
    RowPerLevel,
    Split,
)
from simstudy.fitting.repetition.scope import InnerScope
from simstudy.fitting.sample import Sample
from simstudy.fitting.scope import Scope
from simstudy.fitting.usage import Step, Usage
from simstudy.inference.design import Model
from simstudy.inference.estimates import Estimates, any_of
from simstudy.inference.options import listed
from simstudy.language.calls.lookups import subscripted
from simstudy.language.formula import wrapped
from simstudy.language.formula_parser import parse_formula
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import (
    Call,
    Node,
    Number,
    Operation,
    Vector,
    canonical,
    substitute,
)
from simstudy.language.values import REPLICATES, ROWS, Value, column, show_level, whole_number
from simstudy.numerics.arrays import Floats
from simstudy.scenario.model import MOST_WRITTEN_OUT, Estimator, Repetition

MOST_FITS = 1_000_000
"""The most fits of one step in one replicate: entries × folds × resamples × imputations."""

_MOST_CONDITIONS = 100
_OF_THE_WRAPPERS = ("cluster", "blocks", "absorb", "strata")
_FOLD, _LEFT_OUT = "(fold)", "(left out)"
_NO_MODEL = Model((), ())


class Binder(NamedTuple):
    """The functions of `fitting.steps`, with which a repeated step binds what is inside it."""

    fit: Callable[[Estimator, Scope], BoundFit]
    after_steps: Callable[..., tuple[Any, Any]]
    with_fits: Callable[[Scope, Mapping[str, BoundFit]], Scope]


def check_count(fits: int, of: str) -> None:
    if fits > MOST_FITS:
        raise InputError(f"{of} make {fits:,} fits in one replicate; the limit is {MOST_FITS:,}")


def bind_repeated(entry: Estimator, scope: Scope, binder: Binder) -> BoundFit | None:
    """The repeated fit, outermost key first; None if it is fitted once, to the data's rows."""
    given = entry.repetition
    if given.each:
        return Repeated(entry, scope, _over_entries(entry, scope, binder))
    if given.by or given.per:
        nodes, kind = (given.by, EachLevel) if given.by else (given.per, RowPerLevel)
        with within("by" if given.by else "per"):
            split = kind(nodes, [scope.groups([node]) for node in nodes])
        rest = replace(given, by=()) if given.by else replace(given, per=())
        part = _part(replace(entry, repetition=rest), InnerScope(scope, split), binder)
        return Repeated(entry, scope, [part], scope.usage([], nodes))
    if given.folds:
        return CrossFitted(entry, scope, binder)
    if length := _list_length(entry, scope):
        inner = InnerScope(scope, RowPerEntry(length))
        return Repeated(entry, scope, [_part(entry, inner, binder)])
    return None


class _Expression(NamedTuple):
    """What the key ``value`` repeats."""

    value: Value
    usage: Usage
    key: str


class _Body(NamedTuple):
    """What is fitted to the derived samples of one `Split`."""

    scope: InnerScope
    steps: Any
    last: BoundFit | _Expression
    binder: Binder

    def run(self, sample: Derived) -> Estimates:
        notes, last = self.steps.run(sample), self.last
        if not isinstance(last, BoundFit):
            return Estimates((), None, failures=notes[0], warnings=notes[1])
        if isinstance(self.scope.split, RowPerLevel):  # A function would just get the first row.
            for name in getattr(last, "layout_names", ()):
                self.scope.look_up(name).compute(sample)
        return with_notes(last.estimates(sample), *notes)


def _part(entry: Estimator, scope: InnerScope, binder: Binder) -> _Body:
    given = entry.repetition
    has_steps = scope.split.repeats and not given.by

    def bind(scope: Any) -> Any:
        if given.value is None or given.by:
            rest = replace(entry, steps={}) if has_steps else entry
            fit = binder.fit(rest, scope.for_the_fit())
            scope.split.width = max(scope.split.width, len(fit.model.columns), 2)
            return fit
        with within("value"):
            key = repr((given.value, scope.step_keys(scope.direct(given.value))))
            return _Expression(scope.compile(given.value), scope.usage([given.value]), key)

    steps, last = binder.after_steps(entry.steps if has_steps else {}, scope, bind=bind)
    return _Body(steps.scope, steps, last, binder)


def _over_entries(entry: Estimator, scope: Scope, binder: Binder) -> list[_Body]:
    """One part for all the entries; or one for each, if an entry decides the model itself."""
    given, lists = entry.repetition, {}
    for name, node in given.each.items():
        with within("for", name):
            lists[name] = scope.compile(node)
            if lists[name].width is None:
                raise InputError(f"{canonical(node)} is not a list or a block of columns")
    with within("for"):
        if len(lengths := {value.width or 0 for value in lists.values()}) > 1:
            counts = ", ".join(f"{name} has {value.width}" for name, value in lists.items())
            raise InputError(f"its names go in step, so they need as many entries; {counts}")
        scope = scope.repeated(count := lengths.pop())
        check_count(scope.copies, "the entries")
    first, node = next(iter(given.each.items()))
    names = [_entry_name(first, node, lists[first], at) for at in range(count)]

    def with_names(known: Any, values: Mapping[str, Value], at: int | None) -> Any:
        for name, node in given.each.items():
            key = step_key(repr((name, node, at, scope.step_keys(scope.direct(node)))))
            known = known.with_step(name, Step(key, scope.usage([node])), values[name])
        return known

    def part(entry: Estimator, inner: InnerScope) -> _Body:
        rest = replace(entry.repetition, each={}, written_out=())
        return _part(replace(entry, repetition=rest), inner, binder)

    if not given.written_out:
        try:
            split = EachEntry(names)
            entries = {name: split.entry(value) for name, value in lists.items()}
            return [part(entry, with_names(InnerScope(scope, split), entries, None))]
        except InputError:  # As for poly(X, d), whose degree has to be a plain number.
            if scope.copies > MOST_WRITTEN_OUT:
                raise
    parts = []
    for at, written in enumerate(given.written_out or [entry] * count):
        outer = with_names(scope, {name: column(x, at) for name, x in lists.items()}, at)
        parts.append(part(written, InnerScope(binder.with_fits(outer, {}), EachEntry(names, at))))
    return parts


def _entry_name(name: str, node: Node, value: Value, at: int) -> str:
    if name == _LEFT_OUT:
        return f"without fold {at + 1}"
    if value.is_constant and value.shape[1:] == (1, 1):
        return f"{name} = {show_level(value.constant[at].item())}"
    whole = node.operands[at] if isinstance(node, Vector) else None
    return f"{name} = {canonical(whole) if whole else f'{canonical(node)}[{at + 1}]'}"


def _list_length(entry: Estimator, scope: Scope) -> int | None:
    """That of its outcome, if this is a list; or of a model's lists, if it reads no rows."""
    with contextlib.suppress(InputError):  # The fit itself reports what is wrong.
        if model := entry.model:
            terms = (x for formula in model.formulas.values() for x in formula.factors)
            values = [scope.labelled(wrapped(x)) for x in (*model.expressions(), *terms)]
            lists = sorted((x for x in values if x.width), key=lambda x: x.is_constant)
            return lists[0].width if lists and not any(x.has_rows for x in values) else None
        outcome = (entry.formula or parse_formula(entry.own_formula or "")).outcome
        if isinstance(outcome, Call) and outcome.function in ("Surv", "Interval"):
            outcome = outcome.operands[0]
        value = scope.labelled(wrapped(outcome))
        return None if value.has_rows else value.width
    return None


class Repeated(BoundFit):
    """A repeated fit. What expressions take from it is collected from the derived samples.

    None of them is kept, so all that is asked of it is worked out in one pass over them. Only
    ``per`` and lists give one result for a replicate, so only they can be an estimator's last fit.
    """

    def __init__(
        self, entry: Estimator, scope: Scope, parts: Sequence[_Body], usage: Usage | None = None
    ) -> None:
        self._parts, self._split, last = parts, parts[0].scope.split, parts[0].last
        self._wanted: dict[Hashable, list[Value]] = {}
        self._last = last if isinstance(last, BoundFit) else None
        self._own = {name for part in parts for name in part.scope.steps.keys() - scope.steps}
        self.scope = scope
        inner = self._last.row_options if self._last else RowOptions({}, scope)
        given = (x for x in _OF_THE_WRAPPERS if x in inner.nodes and x in entry.options)
        shared = [x for x in given if self._is_outer(*inner.of(x))]
        super().__init__(replace(entry, options={}), scope)
        self.row_options = RowOptions({x: listed(entry.options[x]) for x in shared}, self.scope)
        if fit := self._last:
            self.options, self.plan, self.taken = fit.options, fit.plan, fit.taken
            self.is_function = fit.is_function
        self.usage = (usage or Usage()) | scope.usage(entry.repetition.each.values())
        self._lists = entry.repetition.each
        for part in parts:
            self.usage |= self._seen_from_outside(part.last.usage, bool(part.steps.names))
        if entry.repetition.by:  # An imputation model then has a mean for each level.
            levels = [x for x in entry.repetition.by if self._is_outer(x)]
            self.row_options.nodes.setdefault("strata", []).extend([levels] * bool(levels))
        steps = scope.step_keys(self.usage.steps)
        self.key = repr(
            (self._split.key, entry.repetition.each, [x.last.key for x in parts], steps)
        )
        fits = [*parts[0].steps.fits.values(), *filter(None, [self._last])]
        self._inner_fits = fits
        self.copies = max((fit.copies for fit in fits), default=1) * self._split.count
        if self._last:
            self._show_formula(self._last)
        if all(part.last.value for part in parts):
            self.value = self._collected("value", [part.last.value for part in parts], True)

    @property
    def model(self) -> Any:  # type: ignore[override]
        return self._last.model if self._last else _NO_MODEL

    @property
    def title(self) -> str:
        return self._last.title if self._last else self.name

    @property
    def clusters(self) -> list[list[Node]]:
        inner = [x for fit in self._inner_fits for x in fit.clusters if self._is_outer(*x)]
        return inner + ([[*self._split.nodes]] if isinstance(self._split, RowPerLevel) else [])

    @property
    def tests_a_size(self) -> bool:
        return any(fit.tests_a_size for fit in self._inner_fits)

    @property
    def has_bounded_outcome(self) -> bool:
        return bool(self._last and self._last.has_bounded_outcome)

    def problems(self) -> list[str]:
        fits = (part.last for part in self._parts if isinstance(part.last, BoundFit))
        found = list(dict.fromkeys(text for fit in fits for text in fit.problems()))
        if self.plan.permutations and not found and self.tests_a_size:
            found.append("with per or lists, permutations can test only that there is no effect")
        return found

    def report(self, estimands: Sequence[str] | None) -> dict[str, str]:
        assert self._last is not None
        sources = self._last.report(estimands)
        self.taken = self._last.taken
        return sources

    def answer(self, call: Call, scope: Scope) -> Value:
        values = []
        for part in self._parts:
            assert isinstance(part.last, BoundFit)
            inner = part.binder.with_fits(part.scope.for_the_fit(scope), {self.name: part.last})
            values.append(inner.compile(call))
        others = [name for name in scope.direct(call) if name != self.name]
        is_known = all(name in self.scope.steps for name in others if name in scope.steps)
        written = canonical(replace(call, operands=call.operands[1:]))
        return self._collected((written, scope.step_keys(others)), values, is_known)

    def fit(self, sample: Sample) -> FittedModel:
        return self._fit(sample)

    def _fit(self, sample: Sample) -> FittedModel:
        return FittedModel(self._results(sample, self._wanted)[0], ())

    def _collected(self, identity: Hashable, values: list[Any], is_known: bool) -> Value:
        """A value collected over the repetitions, in a pass of its own if it needs later steps."""
        if len({value.shape[:-2] for value in values}) > 1:
            raise InputError(f"the entries of {self.name} give lists of different lengths")
        if is_known:
            self._wanted[identity] = values
        wanted = self._wanted if is_known else {identity: values}
        shape = self._split.shape(max(values, key=lambda value: value.has_rows))
        return Value(shape, lambda sample: self._results(sample, wanted)[1][identity])

    def _results(
        self, sample: Sample, wanted: Mapping[Hashable, list[Value]]
    ) -> tuple[Estimates, dict[Hashable, Floats]]:
        key = self.key, frozenset(self.taken), frozenset(wanted)
        return sample.once(key, partial(self._pass, wanted=wanted))

    @np.errstate(all="ignore")
    def _pass(
        self, sample: Sample, wanted: Mapping[Hashable, list[Value]]
    ) -> tuple[Estimates, dict[Hashable, Floats]]:
        widest = {key: max(x, key=lambda value: value.has_rows) for key, x in wanted.items()}
        pieces: dict[Hashable, list[tuple[Origin, Floats]]] = {key: [] for key in wanted}
        notes, estimates = _Faults(sample, self._split), None
        for at, part in enumerate(self._parts):
            for inner in part.scope.split.samples(sample):
                estimates, idle = part.run(inner), self._without_rows(inner)
                for key, value in widest.items():
                    shape = *value.shape[:-2], inner.count, inner.length if value.has_rows else 1
                    values = np.broadcast_to(wanted[key][at].compute(inner), shape)
                    values = values if idle is None else np.where(idle[:, None], np.nan, values)
                    pieces[key].append((inner.origin, values))
                if self._split.repeats:
                    notes.add(inner.origin, estimates, idle)
        if self._split.repeats or estimates is None:
            estimates = notes.as_estimates()
        found = {key: self._split.collected(sample, widest[key], x) for key, x in pieces.items()}
        return estimates, found

    def _without_rows(self, sample: Derived) -> Any:
        """The levels that ``subset`` leaves out whole. They are as if they were not there."""
        if not (
            isinstance(self._split, EachLevel) and self._last and self._last.row_options.subset
        ):
            return None
        return ~self._last.row_options.chosen(sample).any(axis=1)

    def _is_outer(self, *nodes: Node) -> bool:
        return all(self._own.isdisjoint(self.scope.direct(node)) for node in nodes)

    def _seen_from_outside(self, usage: Usage, has_steps: bool) -> Usage:
        """Its usage for the wrappers, which cannot compute or carry what names its own steps."""
        keeps_order = isinstance(self._split, EachEntry) or (self._split.repeats and not has_steps)
        carried = tuple(
            each
            for each in usage.carried
            if self._is_outer(each.node) and (keeps_order or each.kind != "position")
        )
        remade = (x.node for x in usage.carried if x not in carried and x.kind == "position")
        readings = (
            each._replace(conditions=conditions)
            for each in usage.readings
            for conditions in self._written_out(each.conditions)
        )
        drops_levels = isinstance(self._split, EachLevel) and "subset" in self.options
        found = replace(
            usage,
            steps=tuple(name for name in usage.steps if name not in self._own),
            carried=carried,
            readings=tuple(readings),
            across_rows=True,
            in_order=usage.in_order or any(getattr(x, "function", "") != "subject" for x in remade),
            leaves_gaps=usage.leaves_gaps or drops_levels,
        )
        return found if self._last else found.read_by("step")

    def _written_out(self, conditions: tuple[Node, ...]) -> Iterator[tuple[Node, ...]]:
        """The conditions that choose each entry's rows, as far as they are known outside."""
        count = self._split.count if self._split.count <= _MOST_CONDITIONS else 0
        for at in range(1, count + 1) or [0]:
            entries = {x: Operation("[]", (y, Number(at))) for x, y in self._lists.items() if at}
            nodes = (substitute(node, entries) for node in conditions)
            yield tuple(filter(self._is_outer, nodes)) if self._split.repeats else ()

    def _show_formula(self, fit: BoundFit) -> None:
        """Offer the formula to imputation models, if it is the same in all repetitions."""
        formula = fit.formula
        if (
            fit.layout
            and formula
            and self._split.repeats
            and self._is_outer(*formula.expressions())
        ):
            self.formula = formula
            self.layout = DesignMatrix(formula, self.scope, labelled_outcome=True)


class _Faults:
    """The failures and warnings of a sample's repetitions, by replicate."""

    def __init__(self, sample: Sample, split: Split) -> None:
        self._sample, self._split = sample, split
        self._first: dict[int, tuple[int, str]] = {}
        self._warnings: Masks = {}

    def add(self, origin: Origin, estimates: Estimates, idle: Any) -> None:
        parents, entries, *_ = origin
        counts = True if idle is None else ~idle
        failed = np.flatnonzero(any_of(estimates.failures, len(parents)) & counts)
        failed = failed[np.argsort(entries[failed], kind="stable")]
        for at in failed[np.unique(parents[failed], return_index=True)[1]]:
            reason = next(text for text, mask in estimates.failures.items() if mask[at])
            found = int(entries[at]), reason
            self._first[parents[at]] = min(self._first.get(parents[at], found), found)
        for text, mask in estimates.warnings.items():
            self._mask(self._warnings, text)[parents[mask & counts]] = True

    def as_estimates(self) -> Estimates:
        """The faults as `Estimates`. A replicate fails for the first of its entries that does."""
        failures: Masks = {}
        for parent, (entry, reason) in self._first.items():
            name = self._split.name(self._sample, parent, entry)
            self._mask(failures, f"{name}: {reason}")[parent] = True
        return Estimates((), None, failures=failures, warnings=self._warnings)

    def _mask(self, masks: Masks, text: str) -> Any:
        if text not in masks:
            masks[text] = np.zeros(self._sample.count, dtype=bool)
        return masks[text]


class CrossFitted(Repeated):
    """A cross-fitted fit. It predicts each fold from the others; the rest uses all rows."""

    def __init__(self, entry: Estimator, scope: Scope, binder: Binder) -> None:
        given, plain = entry.repetition, replace(entry, repetition=Repetition())
        assert given.folds is not None
        with within("cross_fit"):
            if (count := whole_number(scope.compile(given.folds), "the number of folds")) < 2:
                raise InputError("the number of folds must be at least 2")
        # The copies of a row or a cluster in a resample have one label, and so one fold.
        units = given.clusters or (Call("subject", ()),)
        labels, usage = [scope.labelled(wrapped(node)) for node in units], scope.usage(units)
        key = step_key(repr((_FOLD, count, units, scope.step_keys(usage.steps))))
        folds = partial(_folds, labels=labels, count=count)
        self._fold = Value((REPLICATES, ROWS), lambda sample: sample.once(key, folds))
        usage = usage.as_groups() | Usage(across_rows=True)
        known = scope.with_step(_FOLD, Step(key, usage), self._fold)
        conditions = [*listed(entry.options.get("subset")), f"`{_FOLD}` != `{_LEFT_OUT}`"]
        each = replace(
            plain,
            options={**entry.options, "subset": " and ".join(f"({x})" for x in conditions)},
            repetition=Repetition({_LEFT_OUT: parse_expression(f"index({count})")}),
        )
        self._whole, self._asked = binder.fit(plain, scope), set[bool]()
        super().__init__(each, scope, _over_entries(each, known, binder))
        self.usage = self._whole.usage | usage

    def problems(self) -> list[str]:
        return self._whole.problems()

    def answer(self, call: Call, scope: Scope) -> Value:
        self._asked.add(is_prediction := call.function in ("fitted", "residual"))
        if is_prediction:
            return subscripted(super().answer(call, scope), self._fold, self.name)
        return self._parts[0].binder.with_fits(scope, {self.name: self._whole}).compile(call)

    def _fit(self, sample: Sample) -> FittedModel:
        found = super()._fit(sample).estimates if True in self._asked else Estimates((), None)
        if False in self._asked:
            whole = self._whole.estimates(sample)
            found = with_notes(found, dict(whole.failures), dict(whole.warnings))
        return FittedModel(found, ())


def _folds(sample: Sample, labels: Sequence[Value], count: int) -> Floats:
    """Each row's fold, from 1. The units are assigned in a random order, so sizes are even."""
    from simstudy.numerics.groups import groups_by_appearance
    from simstudy.numerics.random import stream_key

    groups = sample.groups([sample.whole(value.compute(sample)) for value in labels])
    units = groups_by_appearance(groups.codes, sample.rows.sum(axis=1))
    numbers = np.arange(units.width, dtype=np.uint64)
    order = (sample.seeds[:, None] ^ stream_key("folds")[0]) + numbers * 0x9E3779B97F4A7C15
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):  # SplitMix64.
        order = (order ^ (order >> shift)) * factor
    order[numbers >= units.counts[:, None]] = np.iinfo(np.uint64).max
    return np.where(groups.codes < 0, np.nan, units.spread(order.argsort().argsort() % count + 1.0))
