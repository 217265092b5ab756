"""The answers of a search, in any format."""

import math

from simstudy.analysis.planning.goals import Solutions
from simstudy.language.conditions import describe
from simstudy.present.findings.parts import row_labels, varying
from simstudy.present.writing.digits import rounded
from simstudy.present.writing.formats import WIDTH, frame_as_csv, write
from simstudy.present.writing.grid import Grid


def solutions_report(solutions: Solutions, format: str = "text", *, width: int = WIDTH) -> str:
    table, factors = solutions.table, solutions.factors
    if format == "csv":
        return frame_as_csv(table)
    columns = [*factors, "estimator", *varying(table, ["term"])]
    headings, labels, _ = row_labels(table, columns, factors, compact=False)
    body, notes = [], []
    for label, row in zip(labels, table.to_dict("records"), strict=True):
        if math.isnan(row["value"]):
            cells = ["none", "", ""]
            notes.append(f"{describe(dict(zip(headings, label, strict=True)))}: {row['reason']}.")
        else:
            value, lower, upper = _shown(row["value"], row["lower"], row["upper"])
            cells = [value, row["holds"], f"{lower} to {upper}"]
        body.append([*label, *cells, f"{row['replicates']:,}"])
    header = [*headings, solutions.factor, "holds", "95% interval", "replicates"]
    notes += solutions.notes
    notes.append("The interval is for Monte Carlo error; four times the replicates halve it.")
    title = f"{solutions.factor} at which {solutions.goal}"
    return write(Grid([header], body, len(headings), notes, title), format, width=width)


def _shown(*values: float) -> list[str]:
    if all(value.is_integer() for value in values):
        return [f"{value:.0f}" for value in values]
    return [rounded(value, (max(values) - min(values)) / 4) for value in values]
