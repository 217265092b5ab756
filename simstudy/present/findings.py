"""What a check, a comparison, a diff or a search found, in words and tables."""

import html
import math
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from simstudy.analysis.changes import CHANGE_VERDICTS, CHANGED, Changes
from simstudy.analysis.comparison.verdicts import (
    DIFFERS,
    KNOWN_DIFFERENCE,
    NOT_COMPARABLE,
    SAME_DIGITS,
    VERDICTS,
    WITHIN_ERROR,
    Comparison,
)
from simstudy.analysis.expectations import CheckResult, ExpectationOutcome, Finding
from simstudy.analysis.planning.goals import Solutions
from simstudy.analysis.summary.frames import counted, span
from simstudy.arguments import named
from simstudy.language.conditions import as_condition, describe
from simstudy.language.values import show_level
from simstudy.present.writing.formats import WIDTH, frame_as_csv, wrapped, write
from simstudy.present.writing.grid import TextGrid, place, rounded, with_mcse
from simstudy.present.writing.markup import latex, markdown, terminal

MOST_LISTED = 20


def document(parts: Iterable[TextGrid | str | Sequence[str]], format: str, width: int) -> str:
    """A document of grids, paragraphs and notes, in any format but CSV, without empty parts."""
    return "\n".join(filter(None, (_part(part, format, width) for part in parts)))


def _part(part: TextGrid | str | Sequence[str], format: str, width: int) -> str:
    if isinstance(part, TextGrid):
        return write(part, format, width=width) if part.body else ""
    lines = [part] if isinstance(part, str) else part
    if format == "markdown":
        bullet = "" if isinstance(part, str) else "- "
        return "".join(f"{bullet}{markdown(line)}\n" for line in lines if line)
    if format == "html":
        kind = "" if isinstance(part, str) else ' class="note"'
        return "".join(f"<p{kind}>{html.escape(line)}</p>\n" for line in lines if line)
    if format == "latex":
        return "".join(f"\\noindent {latex(line)}\\par\n" for line in lines if line)
    return "".join(f"{part}\n" for line in lines for part in wrapped(line, width))


def tally(
    frame: pd.DataFrame, keys: Sequence[str], verdicts: Sequence[str], *, stacked: bool = False
) -> TextGrid:
    """How many rows have each verdict, by ``keys``. ``stacked`` headings take two lines."""

    def counts(rows: pd.DataFrame) -> list[str]:
        return [f"{(rows['verdict'] == verdict).sum():,}" for verdict in verdicts]

    body = [[*map(str, key), *counts(rows)] for key, rows in frame.groupby(list(keys), sort=False)]
    if len(body) > 1:
        body.append(["all", *[""] * (len(keys) - 1), *counts(frame)])
    headings = [*keys, *verdicts]
    if not stacked:
        return TextGrid([headings], body, len(keys))
    parts = [heading.rpartition(" ") for heading in headings]
    return TextGrid([[part[0] for part in parts], [part[2] for part in parts]], body, len(keys))


def varying(frame: pd.DataFrame, columns: Sequence[str]) -> list[str]:
    return [column for column in columns if frame[column].nunique() > 1]


def row_labels(
    frame: pd.DataFrame, columns: Sequence[str], factors: Sequence[str], *, compact: bool
) -> tuple[list[str], list[list[str]], list[str]]:
    """Headings, each row's labels, and notes. ``compact`` puts several factors in one column."""
    labels = {name: [show_level(level) for level in frame[name]] for name in columns}
    joined = [name for name in columns if name in factors]
    if not compact or len(joined) < 2:
        return list(labels), list(map(list, zip(*labels.values(), strict=True))), []
    cells = [
        f"({', '.join(cell)})" for cell in zip(*(labels[name] for name in joined), strict=True)
    ]
    kept = [name for name in columns if name not in joined[1:]]
    labels[joined[0]] = cells
    headings = ["cell" if name == joined[0] else name for name in kept]
    rows = [[labels[name][row] for name in kept] for row in range(len(frame))]
    return headings, rows, [f"A cell is ({', '.join(joined)})."]


_MOST_FINDINGS = 5
_INDENT = " " * 4


def check_text(result: CheckResult, *, verbose: bool = False) -> str:
    """A line for each expectation, and the cells of those that did not pass."""
    lines = [*wrapped(f"{result.name}: {_scope(result)}", WIDTH), ""]
    for outcome in result.outcomes:
        lines += outcome_lines(result, outcome, verbose=verbose)
    return "\n".join([*lines, "", *wrapped(_conclusion(result), WIDTH)]) + "\n"


def outcome_lines(
    result: CheckResult, outcome: ExpectationOutcome, *, verbose: bool = False
) -> Iterator[str]:
    """The verdict; then each cell's value, MCSE and target, and the command that replays one."""
    yield from wrapped(f"{outcome.verdict.upper()}  {outcome.name}", WIDTH)
    findings = outcome.findings if verbose else _telling(outcome)
    if outcome.verdict == "pass" and not verbose:
        return
    yield from wrapped(f"{outcome.location}: {_tally(outcome)}", WIDTH, _INDENT)
    for finding in findings[: None if verbose else _MOST_FINDINGS]:
        prefix = f"{finding.verdict}: " if verbose else ""
        yield from wrapped(f"- {prefix}{_sentence(finding)}", WIDTH, _INDENT)
    if len(findings) > _MOST_FINDINGS and not verbose:
        yield f"{_INDENT}- and {len(findings) - _MOST_FINDINGS:,} more"
    if result.command and outcome.verdict != "pass":
        cells = map(as_condition, _telling(outcome)[0].comparison.cells)
        where = " or ".join(cells)
        words = [*result.command, *(["--where", where] if where != "true" else [])]
        yield terminal(f"{_INDENT}Replay: {shlex.join(words)}")


def verdict_grid(result: CheckResult) -> TextGrid:
    """A row for each expectation, with its most telling cell."""
    body = [
        [outcome.name, outcome.verdict, _tally(outcome), _sentence(_telling(outcome)[0])]
        for outcome in result.outcomes
    ]
    header = ["Expectation", "Verdict", "Comparisons", "For example"]
    return TextGrid([header], body, len(header), [_conclusion(result)], _scope(result))


def _telling(outcome: ExpectationOutcome) -> list[Finding]:
    return [finding for finding in outcome.findings if finding.verdict == outcome.verdict]


def _tally(outcome: ExpectationOutcome) -> str:
    counts = Counter(finding.verdict for finding in outcome.findings)
    return ", ".join(f"{count:,} {verdict}" for verdict, count in sorted(counts.items()))


def _scope(result: CheckResult) -> str:
    sizes = [f.comparison.replicates for outcome in result.outcomes for f in outcome.findings]
    return (
        f"{counted(len(sizes), 'comparison')} at {span(sizes)} replicates; "
        f"false-alarm rate {100 * result.false_alarm_rate:g}%"
    )


def _conclusion(result: CheckResult) -> str:
    counts = Counter[str](outcome.verdict for outcome in result.outcomes)
    words = {"pass": "passed", "fail": "failed", "inconclusive": "inconclusive"}
    text = ", ".join(f"{counts[key]} {word}" for key, word in words.items() if counts[key]) + "."
    needed = [f.needed for outcome in result.outcomes for f in outcome.findings if f.needed]
    if result.verdict == "inconclusive" and needed:
        text += f" Try {named('replicates', max(needed))}."
    return text


def _sentence(finding: Finding) -> str:
    comparison = finding.comparison
    value, mcse = comparison.value, comparison.mcse
    parts = [describe(comparison.cells[0]), f"{comparison.estimator} on {comparison.term}"]
    subject = "; ".join(filter(None, parts))
    if finding.excess_failures is not None:
        return (
            f"{subject}: {100 * comparison.failure_rate:.3g}% of fits failed, and "
            f"max_failure_rate allows {100 * finding.excess_failures:g}%."
        )
    if math.isnan(value):
        return f"{subject}: too few replicates give {comparison.measure} a value."
    limits = f"{rounded(finding.low, mcse)} to {rounded(finding.high, mcse)}"
    if comparison.rival is None:
        target = " and ".join(f"{number:g}" for number in comparison.targets)
        evidence = f"MCSE {rounded(mcse, mcse) or 'unknown'}, limits {limits}"
    else:
        other = comparison.targets[0]
        target = f"{rounded(other, mcse)} ({comparison.rival})"
        evidence = f"paired gap and MCSE {with_mcse(value - other, mcse)}, limits {limits}"
    claim = target if comparison.relation == "equals" else f"{comparison.relation} {target}"
    text = f"{subject}: {comparison.measure} is {rounded(value, mcse)}; target {claim}; {evidence}."
    if finding.needed:
        text += f" About {finding.needed:,} replicates would settle it."
    elif finding.verdict == "inconclusive":
        text += " The replicates that would settle it cannot be estimated."
    return text + " A few replicates dominate this measure." * bool(comparison.unstable)


_SAMPLE = 6


def comparison_report(
    comparison: Comparison, format: str = "text", *, every: bool = False, width: int = WIDTH
) -> str:
    """The verdicts' counts and the figures that matter most, or ``every`` figure.

    CSV always has every figure. Text ends with the headline, and Markdown starts with it.
    """
    figures = comparison.figures
    if format == "csv":
        return frame_as_csv(figures)
    is_text = format == "text"
    parts: list[TextGrid | str | list[str]] = [
        f"{comparison.name} against {comparison.source or 'the printed table'}",
        tally(figures, [*varying(figures, ["table"]), "estimator"], VERDICTS, stacked=is_text),
        *(
            _comparison_listing(comparison, *each, is_text)
            for each in _listed(figures, every, is_text)
        ),
        _reasons(figures),
        comparison.notes,
    ]
    parts.insert(len(parts) if is_text else 1, comparison.headline)
    return document(parts, format, width)


def _listed(
    figures: pd.DataFrame, every: bool, is_text: bool
) -> Iterator[tuple[str, pd.DataFrame]]:
    """The lists of figures to show, each with its title."""
    if every or len(figures) <= MOST_LISTED:
        yield "", figures
        return
    differ = figures[figures["verdict"] == DIFFERS]
    agree = figures[figures["verdict"].isin([SAME_DIGITS, WITHIN_ERROR])]
    if is_text and len(differ) > MOST_LISTED:
        yield (
            f"The {MOST_LISTED} largest differences (--all lists every figure)",
            _furthest(differ, MOST_LISTED),
        )
    elif len(differ):
        yield "Differences", differ
    elif (agree["verdict"] == WITHIN_ERROR).any():
        yield "The largest gaps among those that agree", _furthest(agree, _SAMPLE)
    elif len(agree):
        spaced = np.unique(np.linspace(0, len(agree) - 1, _SAMPLE).astype(int))
        yield "A sample (--all lists every figure)" if is_text else "A sample", agree.iloc[spaced]
    if not is_text:
        yield "Known differences", figures[figures["verdict"] == KNOWN_DIFFERENCE]


def _furthest(figures: pd.DataFrame, count: int) -> pd.DataFrame:
    return figures.loc[figures["z"].abs().fillna(math.inf).nlargest(count).index].sort_index()


def _comparison_listing(
    comparison: Comparison, title: str, rows: pd.DataFrame, compact: bool
) -> TextGrid:
    figures = comparison.figures
    columns = [
        *varying(figures, ["table", *comparison.factors]),
        "estimator",
        *varying(figures, ["term"]),
        "measure",
    ]
    headings, labels, notes = row_labels(rows, columns, comparison.factors, compact=compact)
    values = {
        "printed": list(rows["printed"]),
        "ours": list(map(_like, rows["ours"], rows["printed"], rows["mcse"], rows["verdict"])),
    }
    if rows["pinned"].notna().any():
        values["pinned"] = ["" if math.isnan(pin) else f"{pin:g}" for pin in rows["pinned"]]
    if not title or rows["z"].any():
        values["z"] = ["" if math.isnan(z) else f"{z:z.1f}" for z in rows["z"]]
    if rows["dropped"].any():
        values["left out"] = [f"{count:,}" if count else "" for count in rows["dropped"]]
    if not (compact and title):
        values["verdict"] = list(rows["verdict"])
    if not compact and rows["reason"].any():
        values["reason"] = list(rows["reason"])
    body = [[*label, *own] for label, *own in zip(labels, *values.values(), strict=True)]
    return TextGrid([[*headings, *values]], body, len(headings), notes, title)


def _like(ours: float, printed: str, mcse: float, verdict: str) -> str:
    """Our value to one more decimal place than the printed figure, so that its rounding shows.

    Unless the digits are the same, it ends at the latest at the second digit of its MCSE.
    """
    if not abs(ours) < 1e6:
        return rounded(ours, mcse)
    number = Decimal(printed.lstrip("<>=≤≥ +-−–").rstrip("% "))
    places = min(max(-int(number.as_tuple().exponent), 0) + 1, 12)
    if verdict != SAME_DIGITS and 0 < mcse < math.inf and (supported := 1 - place(mcse)) < places:
        return f"{ours:z.{max(supported, 0)}f}"
    # A final 5 would leave open which way it rounds.
    return f"{ours:z.{places + f'{ours:.{places}f}'.endswith('5')}f}"


def _reasons(figures: pd.DataFrame) -> list[str]:
    return [
        f"{verdict.capitalize()}, {counted(len(rows), 'figure')} "
        f"of {', '.join(rows['estimator'].unique())}: {reason}"
        for verdict in (DIFFERS, KNOWN_DIFFERENCE, NOT_COMPARABLE)
        for reason, rows in figures[figures["verdict"] == verdict].groupby("reason", sort=False)
        if reason
    ]


def changes_report(
    changes: Changes, format: str = "text", *, every: bool = False, width: int = WIDTH
) -> str:
    """The verdicts' counts and the changes, or ``every`` result. CSV always has every result."""
    table = changes.table
    if format == "csv":
        return frame_as_csv(table)
    rows, title = (table, "") if every else (table[table["verdict"] == CHANGED], "Changes")
    if not every and format == "text" and len(rows) > MOST_LISTED:
        rows = rows.nsmallest(MOST_LISTED, "p_value").sort_index()
        title = f"The {MOST_LISTED} clearest changes (--all lists every result)"
    listing = _changes_listing(changes, rows, title, compact=format == "text")
    counts = tally(table, ["estimator"], CHANGE_VERDICTS)
    return document([counts, listing, changes.notes, changes.headline], format, width)


def _changes_listing(
    changes: Changes, rows: pd.DataFrame, title: str, *, compact: bool
) -> TextGrid:
    table = changes.table
    columns = [*varying(table, changes.factors), "estimator", *varying(table, ["term"]), "measure"]
    headings, labels, notes = row_labels(rows, columns, changes.factors, compact=compact)
    # Old and new are shown to the second digit of the change, or they could look alike.
    steps = rows["change"].abs().where(rows["verdict"] == CHANGED, rows["mcse"] * 10) / 10
    values = {
        "old": list(map(rounded, rows["old"], steps)),
        "new": list(map(rounded, rows["new"], steps)),
        "change (MCSE)": list(map(_change, rows["change"], rows["mcse"])),
    }
    if not title:
        values["verdict"] = list(rows["verdict"])
    body = [[*label, *own] for label, *own in zip(labels, *values.values(), strict=True)]
    return TextGrid([[*headings, *values]], body, len(headings), notes, title)


def _change(change: float, mcse: float) -> str:
    """A change as text, with its MCSE unless every replicate shifted by the same amount."""
    return with_mcse(change, mcse if mcse > 1e-7 * abs(change) else 0.0)


def solutions_report(solutions: Solutions, format: str = "text", *, width: int = WIDTH) -> str:
    """The answers of `simstudy.solve` as a table."""
    table, factors = solutions.table, solutions.factors
    if format == "csv":
        return frame_as_csv(table)
    columns = [*factors, "estimator", *varying(table, ["term"])]
    headings, labels, _ = row_labels(table, columns, factors, compact=False)
    body, notes = [], []
    for label, row in zip(labels, table.to_dict("records"), strict=True):
        if math.isnan(row["value"]):
            cells = ["none", "", ""]
            notes.append(f"{describe(dict(zip(headings, label, strict=True)))}: {row['reason']}.")
        else:
            value, lower, upper = _shown(row["value"], row["lower"], row["upper"])
            cells = [value, row["holds"], f"{lower} to {upper}"]
        body.append([*label, *cells, f"{row['replicates']:,}"])
    header = [*headings, solutions.factor, "holds", "95% interval", "replicates"]
    notes += solutions.notes
    notes.append("The interval is for Monte Carlo error; four times the replicates halve it.")
    title = f"{solutions.factor} at which {solutions.goal}"
    return write(TextGrid([header], body, len(headings), notes, title), format, width=width)


def _shown(*values: float) -> list[str]:
    if all(value.is_integer() for value in values):
        return [f"{value:.0f}" for value in values]
    return [rounded(value, (max(values) - min(values)) / 4) for value in values]
