"""Collects scenario files that have an ``expect`` block: one test for each expectation.

Every pytest run on the machine loads this module, so it imports nothing of simstudy, and no
YAML parser, until it meets such a file.
"""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from simstudy.analysis.expectations import CheckResult

_KEYS = (b"expect", b"estimators")
_KEY = rb"""(?im)(?:^|\r|[{,]|\xef\xbb\xbf|\xff\xfe|\xfe\xff)[ \t]*["']?%s["']?[ \t]*:"""
_MOST_BYTES_READ = 2**22


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("simstudy", "scenario files with an expect block")
    group.addoption(
        "--simstudy-replicates", type=int, metavar="N", help="Replicates, in place of each file's."
    )
    group.addoption(
        "--simstudy-workers", type=int, metavar="N", help="Workers; by default one for each core."
    )
    group.addoption(
        "--simstudy-inconclusive",
        choices=("fail", "skip"),
        default="fail",
        help="What an inconclusive expectation does (default: fail).",
    )


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> "ScenarioFile | None":
    if file_path.suffix.lower() in (".yaml", ".yml") and _has_expectations(file_path):
        return ScenarioFile.from_parent(parent, path=file_path)
    return None


def _has_expectations(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            # Without its zero bytes, the ASCII in UTF-16 or UTF-32 reads as ASCII.
            content = file.read(_MOST_BYTES_READ).replace(b"\0", b"")
    except OSError:
        return False
    return all(key in content.lower() and re.search(_KEY % key, content) for key in _KEYS)


class ScenarioFile(pytest.File):
    """Its study runs once, when the first of its tests does."""

    def collect(self) -> Iterator[pytest.Item]:
        from simstudy.api.scenarios import load
        from simstudy.errors import SimstudyError

        try:
            self.scenario = load(self.path)
        except SimstudyError as error:
            raise self.CollectError(str(error)) from None
        spec, names = self.scenario.spec.expect, set()
        for position, expectation in enumerate(spec.that if spec else ()):
            name = " ".join(expectation.title.replace("::", ":").split())
            name += f" ({position + 1})" * (name in names)
            names.add(name)
            yield ExpectationItem.from_parent(self, name=name, file=self, position=position)

    @cached_property
    def result(self) -> "CheckResult | str":
        """The verdicts, or why there are none."""
        from simstudy.api.checking import check
        from simstudy.errors import SimstudyError

        replicates = self.config.getoption("simstudy_replicates")
        workers = self.config.getoption("simstudy_workers")
        try:
            return check(self.scenario, replicates=replicates, workers=workers, progress=False)
        except SimstudyError as error:
            return str(error)


class ExpectationItem(pytest.Item):
    def __init__(self, *, file: ScenarioFile, position: int, **options: Any) -> None:
        super().__init__(**options)
        self.file, self.position = file, position
        self.add_marker("simstudy")

    def runtest(self) -> None:
        from simstudy.present.findings import outcome_lines

        result = self.file.result
        if isinstance(result, str):
            pytest.fail(result, pytrace=False)
        (outcome,) = (each for each in result.outcomes if each.position == self.position)
        if outcome.verdict == "pass":
            return
        report = "\n".join(outcome_lines(result, outcome))
        if outcome.verdict != "fail" and self.config.getoption("simstudy_inconclusive") == "skip":
            pytest.skip(report)
        pytest.fail(report, pytrace=False)

    def reportinfo(self) -> tuple[Path, int, str]:
        line = self.file.scenario.recipe.places.line(("expect", "that", self.position))
        return self.path, max(line - 1, 0), f"expect: {self.name}"


def pytest_configure(config: pytest.Config) -> None:
    config.addinivalue_line("markers", "simstudy: an expectation of a scenario file")
