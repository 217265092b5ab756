"""A store's state as text: its progress and messages, its damage and what it has dropped."""

import shlex
from collections.abc import Sequence
from itertools import groupby

from simstudy.arguments import call, named
from simstudy.language.conditions import as_condition, describe
from simstudy.language.values import show_level
from simstudy.present.writing.formats import write
from simstudy.present.writing.grid import TextGrid
from simstudy.present.writing.markup import terminal
from simstudy.store.checks import Damage
from simstudy.store.manifest import Manifest
from simstudy.store.reader import COUNTS, Message, Store, Tally
from simstudy.store.replicates import kind_of, widened
from simstudy.store.upkeep import Pruned

_MOST_CELLS_LISTED = 20
_MOST_ROWS = 300
_MOST_MESSAGES = 20
_FAILED, _PENDING = COUNTS.index("failed"), COUNTS.index("pending")


def status_text(store: Store, rows: Sequence[Tally], *, width: int) -> str:
    """A store's progress and messages as text."""
    location, manifest = store.location, store.manifest
    totals = {name: sum(row.counts[at] for row in rows) for at, name in enumerate(COUNTS)}
    state = "partial" if totals["pending"] else "complete"
    shown = list(rows)
    if len(rows) > _MOST_ROWS:  # Those that need attention come first.
        shown.sort(key=lambda row: (-row.counts[_FAILED], -row.counts[_PENDING]))
    body = [
        [
            *map(show_level, row.levels.values()),
            row.label + " (former)" * (not row.in_scenario),
            *(f"{count:,}" for count in row.counts),
        ]
        for row in shown[:_MOST_ROWS]
    ]
    notes = []
    if hidden := len(rows) - len(body):
        notes.append(f"{hidden:,} more rows; choose cells with --where.")
    if not all(row.in_scenario for row in rows):
        notes.append("Former rows are not in the latest scenario; simstudy prune drops them.")
    part = f", part {manifest.part.index} of {manifest.part.count}," if manifest.part else ""
    grid = TextGrid(
        header=[[*manifest.factors, "estimator", *COUNTS]],
        body=body,
        labels=len(manifest.factors) + 1,
        title=f"{location}{part} is {state}: " + ", ".join(f"{n:,} {k}" for k, n in totals.items()),
        notes=notes,
    )
    return "\n".join([write(grid, width=width).rstrip("\n"), *_messages(rows, location)])


def verification_text(
    location: str, damage: Sequence[Damage], manifest: Manifest | None, repaired: bool
) -> str:
    if not damage:
        return f"{location} is sound: every file checks."
    lines = [f"{location} has {len(damage):,} damaged file(s):"]
    lines += [terminal(f"  {each.file}: {each.fault}{_loss(each, manifest)}") for each in damage]
    return "\n".join([*lines, "", _next_step(location, damage, manifest, repaired)])


def pruning_text(location: str, pruned: Pruned) -> str:
    if not pruned:
        return f"{location} holds nothing but what the scenario of its latest run has."
    lines = [f"the estimator {label}" for label in pruned.estimators]
    lines += [f"the term {term}" for term in pruned.terms]
    lines += [f"the cell {describe(levels)}" for levels in pruned.cells[:_MOST_CELLS_LISTED]]
    if (more := len(pruned.cells) - _MOST_CELLS_LISTED) > 0:
        lines.append(f"{more:,} more cell(s)")
    heading = f"Dropped {pruned.fits:,} fit(s) from {location}" + (":" if lines else ".")
    return "\n".join([heading, *(terminal(f"  {line}") for line in lines)])


def missing_parts_text(location: str, missing: Sequence[int]) -> str:
    """A message that lists the missing parts, written as a job array takes them."""
    runs = [[i for _, i in run] for _, run in groupby(enumerate(missing), lambda x: x[1] - x[0])]
    indices = ",".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return (
        f"{location} is partial: {len(missing):,} part(s) are missing or unfinished. "
        f"Submit these again, and then merge them: {indices}"
    )


def _messages(rows: Sequence[Tally], location: str) -> list[str]:
    """Each message once for an estimator, with the command that replays its first case."""
    kinds: dict[tuple[str, str, str], tuple[Tally, Message]] = {}
    for row in rows:
        for new in row.messages:
            key = row.label, new.kind, kind_of(new.text)
            example, old = kinds.get(key, (row, new._replace(times=0)))
            text, times = widened(old.text, new.text), old.times + new.times
            kinds[key] = example, old._replace(text=text, times=times)
    lines = []
    for row, message in sorted(kinds.values(), key=lambda x: -x[1].times)[:_MOST_MESSAGES]:
        where = ["--where", as_condition(row.levels)] if row.levels else []
        replay = ["simstudy", "replay", location, *where, "--replicate", str(message.first)]
        lines += [
            "",
            terminal(f"{row.label} {message.kind} {message.times:,} time(s): {message.text}"),
            f"  {terminal(shlex.join(replay))}",
        ]
    if len(kinds) > _MOST_MESSAGES:
        lines += ["", f"{len(kinds) - _MOST_MESSAGES:,} more messages; simstudy.status() has all."]
    return lines


def _loss(damage: Damage, manifest: Manifest | None) -> str:
    if manifest is None or damage.cell is None or not damage.replicates:
        return ""
    levels, lost = manifest.cells[damage.cell].levels, damage.replicates
    where = f" at {describe(levels)}" if levels else ""
    return f" (replicates {lost[0]:,} to {lost[-1]:,} of {damage.estimator}{where})"


def _next_step(
    location: str, damage: Sequence[Damage], manifest: Manifest | None, repaired: bool
) -> str:
    if manifest is None:
        return (
            "Without its manifest nothing says what the replicates are. Restore either file from "
            f"a backup, or run the study afresh with {named('overwrite', True)}."
        )
    if not repaired:
        return f"`{call('verify', location, repair=True)}` mends them or sets them aside."
    lost = [(each.cell, each.estimator) for each in damage if each.cell is not None]
    if not lost:
        return "All is mended, and no replicate was lost."
    if manifest.scenario is None:
        return "The damaged replicates are set aside. To restore them, bring in their file again."
    text = "The damaged replicates are set aside. Run the study again to recompute just those."
    if not all(manifest.in_scenario(*row) for row in lost):
        text += " Those that the latest scenario no longer has need the scenario that made them."
    return text
