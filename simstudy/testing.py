"""An assertion for tests written in Python."""

from collections.abc import Mapping, Sequence
from typing import Any

from simstudy.analysis.expectations import CheckResult
from simstudy.api.checking import amended, check
from simstudy.api.scenarios import load
from simstudy.present.findings import check_text
from simstudy.scenario.sources import ScenarioSource

__all__ = ["assert_expectations"]


def assert_expectations(
    scenario: ScenarioSource,
    expect: Sequence[Mapping[str, Any]] | Mapping[str, Any] | None = None,
    *,
    allow_inconclusive: bool = False,
    **options: Any,
) -> CheckResult:
    """Run `simstudy.check`, and raise `AssertionError` with its report unless it passes.

    Parameters
    ----------
    scenario
        A path, a bundled name or a mapping.
    expect
        An ``expect`` block, as in a scenario file, in place of the scenario's own.
    allow_inconclusive
        Raise only if a claim is refuted.
    **options
        Those of `simstudy.check`.
    """
    __tracebackhide__ = True
    if expect is not None:
        scenario = amended(load(scenario), expect=expect)
    result = check(scenario, **{"progress": False, **options})
    if result.verdict == "fail" or not (result.passed or allow_inconclusive):
        raise AssertionError(check_text(result))
    return result
