"""Whether a scenario's estimators, data sets and true values are still those of a store."""

import contextlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from simstudy.engine.description import code_changes, data_key, format_1_settings
from simstudy.engine.reconcile.comparing import OTHER_VERSION, CellPair, differences
from simstudy.engine.reconcile.corrections import Corrections
from simstudy.errors import InputError
from simstudy.estimators.registry import find_method
from simstudy.generation.batch import ProcessError, blamed_on
from simstudy.generation.generator import LINE_CODE, Generator
from simstudy.generation.process import Process
from simstudy.jobs.jobs import Job
from simstudy.jobs.study import Study, replicate_truths
from simstudy.language.calls.registry import UNKNOWN, function_of
from simstudy.language.conditions import describe
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, walk
from simstudy.numerics.arrays import Floats
from simstudy.store.manifest import BY_ESTIMATOR, EstimatorRecord, Manifest
from simstudy.store.reader import Store
from simstudy.store.replicates import Replicates
from simstudy.store.writer import StoreWriter


def changes_of(
    was: EstimatorRecord, now: EstimatorRecord, pairs: Iterable[CellPair] = ()
) -> list[str]:
    """The reasons why the results of ``was`` cannot stand for ``now``. Fewer terms is none."""
    changes = differences(_essentials(was), _essentials(now))
    if was.source and now.source and was.source != now.source:
        changes += code_changes(was.code, now.code)
    if not set(now.terms) <= set(was.terms):
        changes.append(f"terms was {', '.join(was.terms)}, now {', '.join(now.terms)}")
    if was.revision != now.revision and not changes:
        return [OTHER_VERSION]
    for _, before, after, job in () if changes else pairs:
        stored, wanted = before.settings.get(was.label), after.settings.get(now.label)
        if stored and wanted and stored != wanted:
            (fit,) = (fit for fit in job.fits if fit.label == now.label)
            if stored != format_1_settings(fit, job):
                where = f" at {describe(after.levels)}" if after.levels else ""
                what = "steps, results or options" if fit.definition else "options or its truth"
                return [f"its {what} differ{where}"]
    return changes


def renames(old: Manifest, new: Manifest, pairs: list[CellPair]) -> dict[str, str]:
    """The new label of each stored estimator that the scenario has under another label."""
    stored = {record.label: record for record in old.estimators}
    unmatched = [
        r for r in new.estimators if r.label not in stored or changes_of(stored[r.label], r, pairs)
    ]
    settled = set(new.labels) - {record.label for record in unmatched}
    found: dict[str, str] = {}
    for now in unmatched:
        free = (r for r in old.estimators if r.label not in settled and r.label not in found)
        if was := next((r for r in free if _is_alike(r, now, pairs)), None):
            found[was.label] = now.label
    # A label can be taken over only from an estimator that is itself renamed.
    while blocked := [was for was, now in found.items() if now in stored and now not in found]:
        del found[blocked[0]]
    return found


def relabel(manifest: Manifest, labels: dict[str, str]) -> None:
    for record in manifest.estimators:
        record.label = labels.get(record.label, record.label)
    for cell in manifest.cells if labels else ():
        for name in BY_ESTIMATOR:
            by_label = getattr(cell, name).items()
            setattr(cell, name, {labels.get(label, label): value for label, value in by_label})


def forget(manifest: Manifest, labels: Collection[str]) -> None:
    """Discard these estimators' results. Their requests stay, and so are pending."""
    manifest.estimators = [record for record in manifest.estimators if record.label not in labels]
    for cell in manifest.cells:
        for label in labels:
            for by_label in cell.settings, cell.no_variance, cell.owed:
                by_label.pop(label, None)


def has_a_success(store: Store, label: str) -> bool:
    if label not in store.manifest.labels:
        return False
    cells = range(len(store.manifest.cells))
    return any(b.ok.any() for cell in cells for b in store.held(cell, label, only=()))


def _is_alike(was: EstimatorRecord, now: EstimatorRecord, pairs: list[CellPair]) -> bool:
    """Whether two estimators are the same, which only a cell that has both can show."""
    meet = any(was.label in p.was.settings and now.label in p.now.settings for p in pairs)
    return meet and not changes_of(was, now, pairs)


def _essentials(record: EstimatorRecord) -> dict[str, Any]:
    """The method, options and formula to compare. A user's function is compared by its code."""
    options = record.options
    if not record.source:
        with contextlib.suppress(InputError):  # It has no method, but expressions.
            options = find_method(str(record.method)).without_defaults(options)
    return {
        "method": "your own" if record.source else record.method,
        **{f"option {name}": value for name, value in options.items()},
        "formula": record.formula,
    }


_LINE = "data."
_ORDER = "the order of data"
_OWN_CODE = "data"
_ROWS_TRIED = 20_000


def process_changes(
    old: Manifest, new: Manifest, generator: Generator, pairs: list[CellPair]
) -> list[str]:
    """The changes to the data sets. A variable may come or go if no other's values change."""
    odd = lines_of_one_only(old, new)
    names = {name for key in odd for name in _variables(key)}
    recipe = generator.recipe
    shared = replace(recipe, lines=tuple(x for x in recipe.lines if names.isdisjoint(x.names)))
    is_harmless = names.isdisjoint(shared.uses) and _keeps_the_stream(old, new, odd, generator)
    changes = definition_changes(old, new, {*odd, _ORDER} if odd and is_harmless else set())
    changes += differences(
        old.former_lines, {k: new.process.get(k, v) for k, v in old.former_lines.items()}
    )
    if changes := changes or _corrected_stream(old, generator, pairs):
        return changes
    before = replace(generator, recipe=shared)
    for _, was, now, job in pairs:
        if was.data_key == (data_key(old, generator, job) if odd else now.data_key):
            continue
        if odd and was.data_key == data_key(old, before, job):
            if generator.common_random_numbers:
                continue
            used = ", ".join(sorted((recipe.uses - shared.uses) & job.values.keys()))
            return [
                f"a new variable uses {used}; the random numbers follow from the factors and "
                "parameters that the data use, so every variable would change"
            ]
        where = f" in the cell {describe(now.levels)}" if now.levels else ""
        found = differences(
            *({k: v for k, v in x.parameters.items() if k in recipe.uses} for x in (was, now))
        )
        found = found or definition_changes(old, new) or ["a list or a named level has changed"]
        return [f"{change}{where}" for change in found]
    return []


def _corrected_stream(old: Manifest, generator: Generator, pairs: list[CellPair]) -> list[str]:
    if generator.recipe.rng != "r" or all(v.get("simstudy") != "0.1.0" for v in old.versions):
        return []
    for *_, job in pairs:
        process = generator.process(job.values)
        count = max(_ROWS_TRIED // process.n, 1)
        if isinstance(process, Process) and process.skips_rows_of_r_stream(count):
            return ["simstudy 0.1.0 drew from R's stream where a draw is certain, which R does not"]
    return []


def definition_changes(old: Manifest, new: Manifest, ignored: set[str] | None = None) -> list[str]:
    """The changes to the data sets' definition that apply to all cells alike."""
    if old.scenario is None:
        return ["its replicates were made by other software"]
    ignored, changes = set(ignored or ()), []
    for key in edited_code(old, new):
        ignored.add(key)
        found = ["its code, or a file or library that it uses, has changed"]
        found = code_changes(old.process_code, new.process_code) if key == _OWN_CODE else found
        changes += [f"{key}: {each}" for each in found]
    changes += differences(
        *({key: text for key, text in x.process.items() if key not in ignored} for x in (old, new))
    )
    if old.stream != new.stream:
        changes.append("this simstudy's random numbers differ from those that filled it")
    if set(old.factors) != set(new.factors):
        was, now = (", ".join(x.factors) or "none" for x in (old, new))
        changes.append(f"the factors were {was}, now {now}")
    for name in old.factors.keys() & new.factors.keys():
        if isinstance(old.factors[name][0], str) != isinstance(new.factors[name][0], str):
            changes.append(f"the levels of {name} have changed between numbers and labels")
    return changes


def edited_code(old: Manifest, new: Manifest) -> list[str]:
    """The keys of the data function, or of the lines, whose code alone has changed."""
    return [
        key
        for key, was in old.process.items()
        if (now := new.process.get(key, was)) != was
        and (key == _OWN_CODE or was.partition(LINE_CODE)[:2] == now.partition(LINE_CODE)[:2])
    ]


def lines_of_one_only(old: Manifest, new: Manifest) -> set[str]:
    return {key for key in old.process.keys() ^ new.process.keys() if key.startswith(_LINE)}


def former_lines(old: Manifest, new: Manifest) -> dict[str, str]:
    known = old.former_lines | old.process
    return {k: text for k, text in known.items() if k.startswith(_LINE) and k not in new.process}


def _variables(key: str) -> list[str]:
    return key.removeprefix(_LINE).partition("[")[0].split(", ")


def _keeps_the_stream(old: Manifest, new: Manifest, odd: set[str], generator: Generator) -> bool:
    """Whether the shared lines keep their draws. Under ``rng: r``, only last draws may differ."""
    names = [name for key in odd for name in _variables(key)]
    if len(set(names)) < len(names):  # A block has another width, or other companions.
        return False
    orders = []
    for manifest in (old, new) if _ORDER in old.process.keys() & new.process.keys() else ():
        lines = {_variables(key)[0]: key for key in manifest.process if key.startswith(_LINE)}
        order = [lines[name] for name in manifest.process[_ORDER].split(", ")]
        while order and order[-1] in odd:
            order.pop()
        if any(key in odd and _may_draw(manifest.process[key], generator) for key in order):
            return False
        orders.append([key for key in order if key not in odd])
    return not orders or orders[0] == orders[1]


def _may_draw(text: str, generator: Generator) -> bool:
    return text.startswith("rows ") or any(
        function_of(node).draws
        or (isinstance(node, Call) and (function_of(node) is UNKNOWN or not node.operands))
        or (isinstance(node, Name) and node.name in generator.recipe.labels)
        for node in walk(parse_expression(text))
    )


_VALUES_AT_ONCE = 2_000_000
_BLOCKS_REMEMBERED = 256
_REPLICATES_COMPARED = 20


class Truths:
    """The truths of a store's replicates as the scenario now defines them. Nothing is refitted."""

    def __init__(
        self, store: Store, study: Study, pairs: list[CellPair], *, is_outdated: bool
    ) -> None:
        self._store, self._study = store, study
        self._jobs: dict[int, Job] = {pair.position: pair.job for pair in pairs}
        self._of = lru_cache(_BLOCKS_REMEMBERED)(self._compute)
        self.changed = {pair.position for pair in pairs if self._has_changed(pair)}
        if is_outdated:
            varying = {pair.position for pair in pairs if pair.now.truth_keys} - self.changed
            is_corrected = Corrections(store, study, pairs).change_truths()
            self.changed |= {cell for cell in varying if is_corrected or not self._all_agree(cell)}

    def store_in(self, writer: StoreWriter, manifest: Manifest) -> None:
        for record in manifest.estimators:
            if record.array:
                writer.write_anew(record, len(manifest.cells), self._blocks(record.label))

    def _blocks(self, label: str) -> Iterator[tuple[int, Replicates]]:
        for cell in range(len(self._store.manifest.cells)):
            for block in self._store.copies(cell, label):
                yield cell, self._restated(cell, label, block) if cell in self.changed else block

    def _restated(self, cell: int, label: str, block: Replicates) -> Replicates:
        start = int(block.run.argmax())
        values = dict(block.values)
        for term, truths in self._of(cell, block.first + start, block.first + len(block)).items():
            if term in self._store.manifest.estimator(label).terms:
                values["truth", term] = np.where(block.ok, np.pad(truths, (start, 0)), np.nan)
        return replace(block, values=values)

    def _has_changed(self, pair: CellPair) -> bool:
        was, now = pair.was, pair.now
        keys = {term: key for term, key in now.truth_keys.items() if term in was.truths}
        if all(was.truth_keys.get(term) == key for term, key in keys.items()):
            return False
        if was.truth_keys or any(was.truths[term] is not None for term in keys):
            return True
        return not self._all_agree(pair.position)

    def _all_agree(self, cell: int) -> bool:
        return all(self._agree(cell, label) for label in self._store.manifest.labels)

    def _agree(self, cell: int, label: str) -> bool:
        """Whether a few stored truths at each end of each block equal those computed now."""
        terms = self._store.manifest.estimator(label).terms
        for block in self._store.held(cell, label, only={"truth"}):
            size = min(len(block), _REPLICATES_COMPARED)
            for start in {0, len(block) - size}:
                rows, first = slice(start, start + size), block.first + start
                for term, truths in self._of(cell, first, first + size).items():
                    stored = block.values.get(("truth", term), np.full(len(block), np.nan))[rows]
                    is_same = abs(stored - truths) <= 1e-9 * abs(truths).max()
                    if term in terms and not is_same[block.ok[rows]].all():
                        return False
        return True

    def _compute(self, cell: int, first: int, stop: int) -> dict[str, Floats]:
        job, generator = self._jobs[cell], self._study.generator
        process = generator.process(job.values)
        nodes = {term: node for term, node in job.truths.items() if not isinstance(node, float)}
        parts: dict[str, list[Floats]] = {term: [] for term in nodes}
        step = max(_VALUES_AT_ONCE // (process.width * job.subjects), 1)
        try:
            for start in range(first, stop, step):
                for batch in process.batches(start, min(step, stop - start)):
                    for term, node in nodes.items():
                        with blamed_on("estimands", term):
                            parts[term].append(replicate_truths(node, job.values, batch))
        except ProcessError as error:
            raise InputError(generator.recipe.places.describe(error.path, error.cause)) from None
        return {term: np.concatenate(each) for term, each in parts.items()}
