"""Whether a scenario still makes the data sets of a store."""

from dataclasses import replace

from simstudy.engine.description import data_key
from simstudy.engine.own_code import code_changes
from simstudy.engine.reconcile.comparing import Pair, differences
from simstudy.generation.generator import Generator
from simstudy.generation.process import Process
from simstudy.language.calls.registry import UNKNOWN, function_of
from simstudy.language.conditions import describe
from simstudy.language.parser import parse_expression
from simstudy.language.syntax import Call, Name, walk
from simstudy.store.manifest import Manifest

_LINE = "data."
_ORDER = "the order of data"
_OWN_CODE = "data"
_ROWS_TRIED = 20_000


def process_changes(
    old: Manifest, new: Manifest, generator: Generator, pairs: list[Pair]
) -> list[str]:
    """A variable may come or go, so long as the others keep their values."""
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


def _corrected_stream(old: Manifest, generator: Generator, pairs: list[Pair]) -> list[str]:
    if generator.recipe.rng != "r" or all(v.get("simstudy") != "0.1.0" for v in old.versions):
        return []
    for *_, job in pairs:
        process = generator.process(job.values)
        count = max(_ROWS_TRIED // process.n, 1)
        if isinstance(process, Process) and process.skips_rows_of_r_stream(count):
            return ["simstudy 0.1.0 drew from R's stream where a draw is certain, which R does not"]
    return []


def definition_changes(old: Manifest, new: Manifest, ignored: set[str] | None = None) -> list[str]:
    """Whatever differs in all cells alike."""
    if old.scenario is None:
        return ["its replicates were made by other software"]
    ignored, changes = set(ignored or ()), []
    if has_edited_code(old, new):
        ignored.add(_OWN_CODE)
        changes += [f"data: {each}" for each in code_changes(old.process_code, new.process_code)]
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


def has_edited_code(old: Manifest, new: Manifest) -> bool:
    was, now = old.process.get(_OWN_CODE), new.process.get(_OWN_CODE)
    return bool(was and now) and was != now


def lines_of_one_only(old: Manifest, new: Manifest) -> set[str]:
    return {key for key in old.process.keys() ^ new.process.keys() if key.startswith(_LINE)}


def former_lines(old: Manifest, new: Manifest) -> dict[str, str]:
    known = old.former_lines | old.process
    return {k: text for k, text in known.items() if k.startswith(_LINE) and k not in new.process}


def _variables(key: str) -> list[str]:
    return key.removeprefix(_LINE).partition("[")[0].split(", ")


def _keeps_the_stream(old: Manifest, new: Manifest, odd: set[str], generator: Generator) -> bool:
    """With R's one stream, a line that draws may come or go only after all that stay."""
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
