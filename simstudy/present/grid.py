"""Moved to `simstudy.present.writing.grid`."""

from simstudy.present.writing.grid import Grid  # noqa: F401
