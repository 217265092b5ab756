"""Moved to `simstudy.present.writing.formats`."""

from simstudy.present.writing.formats import frame_as_csv, write  # noqa: F401
