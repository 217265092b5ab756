"""What changed between two stores, in any format."""

import pandas as pd

from simstudy.analysis.changes.result import CHANGED, VERDICTS, Changes
from simstudy.present.findings.parts import MOST_LISTED, document, row_labels, tally, varying
from simstudy.present.writing.digits import rounded, with_mcse
from simstudy.present.writing.formats import WIDTH, frame_as_csv
from simstudy.present.writing.grid import Grid


def changes_report(
    changes: Changes, format: str = "text", *, every: bool = False, width: int = WIDTH
) -> str:
    """The verdicts' counts and the changes, or ``every`` result. CSV always has every result."""
    table = changes.table
    if format == "csv":
        return frame_as_csv(table)
    rows, title = (table, "") if every else (table[table["verdict"] == CHANGED], "Changes")
    if not every and format == "text" and len(rows) > MOST_LISTED:
        rows = rows.nsmallest(MOST_LISTED, "p_value").sort_index()
        title = f"The {MOST_LISTED} clearest changes (--all lists every result)"
    listing = _listing(changes, rows, title, compact=format == "text")
    counts = tally(table, ["estimator"], VERDICTS)
    return document([counts, listing, changes.notes, changes.headline], format, width)


def _listing(changes: Changes, rows: pd.DataFrame, title: str, *, compact: bool) -> Grid:
    table = changes.table
    columns = [*varying(table, changes.factors), "estimator", *varying(table, ["term"]), "measure"]
    headings, labels, notes = row_labels(rows, columns, changes.factors, compact=compact)
    # Old and new are shown to the second digit of the change, or they could look alike.
    steps = rows["change"].abs().where(rows["verdict"] == CHANGED, rows["mcse"] * 10) / 10
    values = {
        "old": list(map(rounded, rows["old"], steps)),
        "new": list(map(rounded, rows["new"], steps)),
        "change (MCSE)": list(map(_change, rows["change"], rows["mcse"])),
    }
    if not title:
        values["verdict"] = list(rows["verdict"])
    body = [[*label, *own] for label, *own in zip(labels, *values.values(), strict=True)]
    return Grid([[*headings, *values]], body, len(headings), notes, title)


def _change(change: float, mcse: float) -> str:
    """The same shift in every replicate has no MCSE but rounding."""
    return with_mcse(change, mcse if mcse > 1e-7 * abs(change) else 0.0)
