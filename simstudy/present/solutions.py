"""Moved to `simstudy.present.findings.solutions`."""

from simstudy.present.findings.solutions import solutions_report  # noqa: F401
