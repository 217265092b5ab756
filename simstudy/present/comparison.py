"""Moved to `simstudy.present.findings.comparison`."""

from simstudy.present.findings.comparison import comparison_report  # noqa: F401
