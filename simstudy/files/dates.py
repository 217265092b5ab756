"""Recognising dates in text, so that a model does not take them for categories."""

import re
from collections.abc import Iterable

_TIME = r"(?:[T ]\d\d?:\d\d.*)?"
YEAR_FIRST = rf"\d{{4}}-\d\d-\d\d{_TIME}"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_ANY_ORDER = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}}){_TIME}",
    re.IGNORECASE,
)


def are_dates(labels: Iterable[object]) -> bool:
    """Whether most of these labels are written as dates."""
    matches = [bool(_ANY_ORDER.fullmatch(str(label).strip())) for label in labels]
    return 2 * sum(matches) > len(matches)
