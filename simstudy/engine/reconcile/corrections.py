"""Whether stored results still hold after simstudy's corrections, judged by refitting a few."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from simstudy.engine.reconcile.comparing import OTHER_VERSION, CellPair
from simstudy.errors import InputError
from simstudy.generation.process import Process
from simstudy.jobs.jobs import Piece, Task
from simstudy.jobs.plans import names_written
from simstudy.jobs.study import Study
from simstudy.language.calls.registry import bind, function_of
from simstudy.language.compiler import Compiler, NamedLevel, evaluate
from simstudy.language.parser import parse_expression
from simstudy.language.rows import data_scope
from simstudy.language.syntax import (
    Call,
    Name,
    Node,
    Number,
    Operation,
    calls_in,
    canonical,
    names_in,
    walk,
)
from simstudy.language.values import split_column_name
from simstudy.numerics.arrays import Floats, Integers
from simstudy.scenario.model import Estimator
from simstudy.store.reader import Store
from simstudy.store.replicates import FAILED, OK, WARNED, Replicates

_CELLS = 4
_ACCIDENTS = ("timed out after", "the worker crashed", "R crashed")
"""Failures that say nothing about the estimator's numbers."""


def refits_alike(
    store: Store,
    study: Study,
    label: str,
    pairs: list[CellPair],
    count: int,
    also: Collection[int] = (),
) -> bool:
    """Whether refits match the first ``count`` good, warned and failed replicates of some cells.

    The cells are spread over the grid, and include those at the positions ``also``.
    """
    from simstudy.worker.isolation import SubprocessPool
    from simstudy.worker.worker import run_task

    jobs = {
        pair.position: replace(pair.job, fits=fits)
        for pair in pairs
        if (fits := tuple(fit for fit in pair.job.fits if fit.label == label))
    }
    level, diagnostics = study.scenario.level, study.estimators[label].estimator.diagnostics
    with contextlib.closing(SubprocessPool()) as pool:
        for cell, held, rows in _sample(store, label, list(jobs), count, also):
            runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
            pieces = (Piece(held.first + int(run[0]), len(run), {cell: jobs[cell]}) for run in runs)
            task = Task(study.generator, level, tuple(pieces))
            outcomes = pool.run(task) if task.runs_user_code else run_task(task)
            for run, outcome in zip(runs, outcomes, strict=True):
                if not _is_alike(held, run, outcome.replicates[cell, label], diagnostics, level):
                    return False
    return True


def spread(cells: Sequence[int], most: int = _CELLS) -> list[int]:
    """At most ``most`` of the cells, evenly spaced from the first to the last."""
    places = np.linspace(0, len(cells) - 1, min(most, len(cells)))
    return [cells[round(place)] for place in places]


def _sample(
    store: Store, label: str, cells: list[int], count: int, also: Collection[int]
) -> Iterator[tuple[int, Replicates, Integers]]:
    """Some cells, each with a block and the positions in it of the replicates to refit."""
    found: dict[float, dict[int, tuple[int, Integers]]] = {OK: {}, WARNED: {}, FAILED: {}}
    for cell in cells:
        for block in store.copies(cell, label, only={"message"}):
            for status, by_cell in found.items():
                rows = np.flatnonzero((block.status == status) & ~_accidents(block))[:count]
                if len(rows):
                    by_cell.setdefault(cell, (block.first, rows))
    for by_cell in found.values():
        for cell in dict.fromkeys([*spread(list(by_cell)), *by_cell.keys() & also]):
            first, rows = by_cell[cell]
            yield cell, next(store.blocks(cell, label, start=first)), rows


def _accidents(block: Replicates) -> np.ndarray:
    ids = [key for key, text in block.texts.items() if any(each in text for each in _ACCIDENTS)]
    return np.zeros(len(block), bool) if block.message is None else np.isin(block.message, ids)


def _is_alike(
    held: Replicates, rows: Integers, refit: Replicates, diagnostics: Collection[str], level: float
) -> bool:
    """Whether a refit matches the stored numbers. Messages and unstored results are ignored."""
    counted = ~_accidents(refit)
    if (held.ok[rows] != refit.ok)[counted].any():
        return False
    terms = {term for _, term in refit.values}
    columns = [
        (quantity, stored, refit.values.get((quantity, term)))
        for (quantity, term), stored in held.values.items()
        if term in terms and quantity != "truth"
    ]
    columns += [
        ("diagnostic", stored, refit.diagnostics.get(name))
        for name, stored in held.diagnostics.items()
        if name in diagnostics
    ]
    for quantity, stored, fresh in columns:
        old = stored[rows]
        absent = np.inf if quantity == "df" else np.nan
        new = np.full(len(rows), absent) if fresh is None else fresh
        is_same = np.isnan(old) | _is_close(old, new)
        if quantity == "p_value":  # A bootstrap's could be 0, and now has a floor.
            is_same |= (old == 0) & (new < 1 - level)
        if not is_same[counted].all():
            return False
    return True


def _is_close(old: Floats, new: Floats) -> np.ndarray:
    sizes = np.abs(old[np.isfinite(old)])
    typical = np.median(sizes) if len(sizes) else 0.0
    return np.isclose(old, new, rtol=1e-7, atol=1e-7 * typical + 1e-13)


# Whether results that simstudy stored before its latest corrections still hold.
#
# Refitting a sample shows most changes. Those that may touch only a rare replicate are looked for
# in the scenario itself.

_LOGIC = f"{OTHER_VERSION}: `and` and `or` now follow R for missing values"
_LAG = f"{OTHER_VERSION}: `lag` now goes by time across gaps"
_MARKOV_CHAINS = ("bayes_iv", "bayes_iv_dpm")
_REPEATING = {"bootstrap", "permutations", "impute"}
_REFITS, _COSTLY_REFITS = 50, 3
_MOST_BRANCHING_CELLS = 16
_VALUES_SEARCHED = 20_000_000


class Corrections:
    """What the corrections mean for the stored cells of a study."""

    def __init__(self, store: Store, study: Study, pairs: list[CellPair]) -> None:
        self._store, self._study, self._pairs = store, study, pairs
        self._recipe = study.generator.recipe

    def changes(self, label: str) -> list[str]:
        """The reasons why an estimator's stored results cannot be extended."""
        pairs = [p for p in self._pairs if label in p.now.settings and label in p.was.requested]
        if not pairs:
            return []
        setup, is_own = (
            self._study.estimators[label],
            bool(self._store.manifest.estimator(label).source),
        )
        fit = next(fit for fit in pairs[0].job.fits if fit.label == label)
        plan = fit.plan or setup.estimator
        nodes = list(names_written(plan)) if fit.plan else []
        subsets = [each.options.get("subset") for each in plan.fits()] if fit.plan else []
        filters = {parse_expression(text) for text in subsets if isinstance(text, str)}
        steps = {name: [x] for name, x in plan.steps.items() if not isinstance(x, Estimator)}
        logic = _Logic(self._definitions | steps, self._files_with_gaps)
        reads_all = [*map(Name, self._recipe.columns)] * is_own
        if self._keeps_other_rows or any(logic.differs(x, x in filters) for x in nodes + reads_all):
            return [_LOGIC]
        if self._lags_across_gaps(nodes, pairs):
            return [_LAG]
        nodes += [node for each in self._definitions.values() for node in each]
        repeats = any(_REPEATING & each.options.keys() for each in plan.fits())
        has_chains = any(each.method in _MARKOV_CHAINS for each in plan.fits())
        if has_chains and not (plan.steps or repeats or any(map(_has_corrected_words, nodes))):
            return []
        count = _COSTLY_REFITS if is_own or repeats or has_chains else _REFITS
        also = _one_cell_for_each_branch(nodes, pairs)
        is_alike = refits_alike(self._store, self._study, label, pairs, count, also)
        return [] if is_alike else [OTHER_VERSION]

    def change_truths(self) -> bool:
        """Whether the corrections may change a varying truth in some rare replicate."""
        truths = {t for p in self._pairs for t in p.job.truths.values() if not isinstance(t, float)}
        logic = _Logic(self._definitions, self._files_with_gaps)
        return bool(truths) and (
            self._keeps_other_rows
            or any(map(logic.differs, truths))
            or self._lags_across_gaps(truths, self._pairs)
        )

    @cached_property
    def _definitions(self) -> dict[str, list[Node]]:
        """The expressions of the variables, of the stored named levels, and of ``keep``."""
        found = {name: [line.expression] for line in self._recipe.lines for name in line.names}
        for name in self._recipe.labels:
            levels = {pair.job.values[name] for pair in self._pairs}
            found[name] = [
                x.expression for x in levels if isinstance(x, NamedLevel) and x.expression
            ]
        return found | {"(keep)": [self._recipe.keep] if self._recipe.keep else []}

    @cached_property
    def _files_with_gaps(self) -> set[str]:
        """The resampled variables that have missing values."""
        populations = self._study.generator.populations
        return {
            name
            for line in self._recipe.lines
            if line.key in populations
            for name, values in zip(line.names, populations[line.key].values, strict=True)
            if np.isnan(values).any()
        }

    @cached_property
    def _keeps_other_rows(self) -> bool:
        logic, keep = _Logic(self._definitions, self._files_with_gaps), self._recipe.keep
        return keep is not None and logic.differs(keep, is_filter=True)

    def _lags_across_gaps(self, nodes: Iterable[Node], pairs: list[CellPair]) -> bool:
        """Whether going by time finds another row than going by rows, in some stored data set."""
        lags = {_of_positions(call) for call in calls_in(*nodes) if function_of(call).looks_back}
        if not (lags and self._recipe.keep and any(unit.is_crossed for unit in self._recipe.units)):
            return False
        for _, was, _, job in pairs:
            process = self._study.generator.process(job.values)
            assert isinstance(process, Process)
            scope = data_scope(process.variables, blocks=process.blocks, constants=job.values)
            by_time, by_rows = Compiler(scope, process.units), Compiler(scope, process.units)
            by_rows.is_drawing = True
            most = max(_VALUES_SEARCHED // (len(pairs) * process.n * process.width), 1)
            for batch in process.batches(0, min(most, max([1, *was.requested.values()]))):
                for lag in lags:
                    with contextlib.suppress(InputError):  # It uses a step; the refits will tell.
                        found = (
                            each.compile(lag).compute(batch.rows) for each in (by_time, by_rows)
                        )
                        new, old = map(batch.rows.masked, found)
                        if not np.array_equal(new, old, equal_nan=True):
                            return True
        return False


class _Logic:
    """Finds an ``and`` or an ``or`` of which one side can be missing where the other is not.

    It knows the values that are missing by design, and not those from such as ``log(-1)``.
    """

    def __init__(self, definitions: Mapping[str, list[Node]], incomplete: set[str]) -> None:
        self._incomplete, self._changed = {"missing", *incomplete}, set[str]()
        for names, test in (self._incomplete, self._gaps), (self._changed, self.differs):
            while further := {
                name for name in definitions.keys() - names if any(map(test, definitions[name]))
            }:
                names |= further

    def differs(
        self, node: Node, is_filter: bool = False, known: frozenset[str] = frozenset()
    ) -> bool:
        """Whether its value may change.

        A filter drops false and missing alike. The ``known`` names are not missing here.
        """
        match node:
            case Name(name) | Call(name, ()):
                return not self._changed.isdisjoint([name, split_column_name(name)[0]])
            case Operation("and" | "or" as word, (left, right)):
                is_uneven = self._gaps(left) - known != self._gaps(right) - known
                return (is_uneven and not (is_filter and word == "and")) or any(
                    self.differs(side, is_filter, known) for side in (left, right)
                )
            case Call("where", (test, *branches)):
                guarded = known | self._guarded(test)
                return self.differs(test, False, known) or any(
                    self.differs(branch, is_filter, guarded) for branch in branches
                )
        operands, keywords = node.operands, getattr(node, "keywords", ())
        names = [""] * (len(operands) - len(keywords)) + [*keywords]
        return any(
            self.differs(x, name == "among", known) for name, x in zip(names, operands, strict=True)
        )

    def _gaps(self, node: Node) -> frozenset[str]:
        """The variables and lags whose missing values make it missing."""
        match node:
            case Name(name) | Call(name, ()):
                return frozenset({name, split_column_name(name)[0]} & self._incomplete)
            case Call() if function_of(node).sees_missing:
                return frozenset()
            case Call(_, _, keywords) if "among" in keywords:
                return frozenset()
            case Call(_, (_,) | (_, _) | (_, _, _)) if function_of(
                node
            ).leaves_gaps and "start" not in bind(node):
                return frozenset([canonical(node)])
            case Call("where", (test, *branches)):
                inside = frozenset[str]().union(*map(self._gaps, branches))
                return self._gaps(test) | inside - self._guarded(test)
        return frozenset[str]().union(*map(self._gaps, node.operands))

    def _guarded(self, test: Node) -> frozenset[str]:
        asked = (call for call in calls_in(test) if function_of(call).sees_missing)
        return frozenset[str]().union(*(self._gaps(x) for call in asked for x in call.operands))


def _of_positions(lag: Call) -> Call:
    """The same lag of each row's position."""
    bound = bind(lag) | {"x": Call("subject", ())}
    if "start" in bound:
        bound["start"] = Number(0)
    return Call(lag.function, tuple(bound.values()), tuple(bound))


def _has_corrected_words(node: Node) -> bool:
    words = (getattr(part, "symbol", getattr(part, "function", "")) for part in walk(node))
    return not {"and", "or", "sum"}.isdisjoint(words)


def _one_cell_for_each_branch(nodes: list[Node], pairs: list[CellPair]) -> list[int]:
    """A cell for each branch of each ``where``, as a sum was wrong only in a constant branch."""
    tests = {call.operands[0] for call in calls_in(*nodes) if call.function == "where"}

    def branches(values: Mapping[str, object]) -> Iterator[object]:
        for test in (test for test in tests if values.keys() & names_in(test)):
            with contextlib.suppress(InputError):  # It depends on the data.
                yield np.all(evaluate(test, values))

    cells = {tuple(branches(pair.job.values)): pair.position for pair in pairs}
    return spread(list(cells.values()), _MOST_BRANCHING_CELLS)
