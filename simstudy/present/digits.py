"""Moved to `simstudy.present.writing.digits`."""

from simstudy.present.writing.digits import rounded  # noqa: F401
