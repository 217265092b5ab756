"""The result of a check, in words."""

import math
import shlex
from collections import Counter
from collections.abc import Iterator

from simstudy.analysis.expectations.verdicts import CheckResult, Finding, Outcome
from simstudy.analysis.summary.frames import counted, span
from simstudy.arguments import named
from simstudy.language.conditions import as_condition, describe
from simstudy.present.writing.digits import rounded, with_mcse
from simstudy.present.writing.escaping import terminal
from simstudy.present.writing.formats import WIDTH
from simstudy.present.writing.grid import Grid
from simstudy.present.writing.text_format import wrapped

_MOST_FINDINGS = 5
_INDENT = " " * 4


def check_text(result: CheckResult, *, verbose: bool = False) -> str:
    """A line for each expectation, and the cells of those that did not pass."""
    lines = [*wrapped(f"{result.name}: {_scope(result)}", WIDTH), ""]
    for outcome in result.outcomes:
        lines += outcome_lines(result, outcome, verbose=verbose)
    return "\n".join([*lines, "", *wrapped(_conclusion(result), WIDTH)]) + "\n"


def outcome_lines(result: CheckResult, outcome: Outcome, *, verbose: bool = False) -> Iterator[str]:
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


def verdict_grid(result: CheckResult) -> Grid:
    """A row for each expectation, with its most telling cell."""
    body = [
        [outcome.name, outcome.verdict, _tally(outcome), _sentence(_telling(outcome)[0])]
        for outcome in result.outcomes
    ]
    header = ["Expectation", "Verdict", "Comparisons", "For example"]
    return Grid([header], body, len(header), [_conclusion(result)], _scope(result))


def _telling(outcome: Outcome) -> list[Finding]:
    return [finding for finding in outcome.findings if finding.verdict == outcome.verdict]


def _tally(outcome: Outcome) -> str:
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
