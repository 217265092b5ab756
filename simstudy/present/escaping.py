"""Moved to `simstudy.present.writing.escaping`."""

from simstudy.present.writing.escaping import csv_text, terminal  # noqa: F401
