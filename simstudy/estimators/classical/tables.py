"""Pearson's chi-squared tests of independence and of goodness of fit."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field, FiniteFloat
from scipy.special import chdtrc

from simstudy.estimators.columns import (
    Failures,
    column,
    for_each,
    group_columns,
    grouped,
    in_any_row,
    not_finite,
    one_grouping,
    ranked,
    values_or,
)
from simstudy.estimators.method import Options, method
from simstudy.inference.design import Design, Model
from simstudy.inference.estimates import (
    ONLY_A_TEST,
    Alternative,
    Estimates,
    directed,
    is_one_sided,
    tested,
)
from simstudy.numerics.arrays import Floats, Integers
from simstudy.numerics.jit import kernel, row_of
from simstudy.numerics.ranking import Ranks

Probabilities = Annotated[list[Annotated[float, Field(gt=0, le=1)]], Field(min_length=2)]
Values = Annotated[list[FiniteFloat], Field(min_length=2)]

_MOST_CELLS = 1_000_000


def _probabilities(model: Model, options: Options) -> str | None:
    p, values = options["p"], options["values"]
    if p and group_columns(model):
        return "takes p only for one sample, as in Y ~ 1"
    if p and abs(sum(p) - 1) > 1e-6:
        return f"needs probabilities p that add up to 1, not to {sum(p):g}"
    if values and len(set(values)) < len(values):
        return "needs values that all differ"
    if p and values and len(p) != len(values):
        return f"has {len(p)} probabilities for {len(values)} values"
    if values and group_columns(model):
        return "takes values only for one sample, as in Y ~ 1"
    return None


@method(one_grouping, _probabilities, weights="counts", labelled_outcome=True, **ONLY_A_TEST)
def chi_squared(
    design: Design,
    *,
    correct: bool = True,
    alternative: Alternative = "two_sided",
    p: Probabilities | None = None,
    values: Values | None = None,
) -> Estimates:
    """Pearson's test that Y and g are independent, or in Y ~ 1 that Y has the probabilities p.

    ``correct`` is Yates's correction of a 2 × 2 table. ``values`` lists the outcome's
    categories, in the order of ``p``, if some may not occur. ``weights`` are counts of subjects.
    """
    groups, (name,) = design.shared(grouped), design.model.outcome
    (codes, categories), failures = _categories(design, values, len(p or ()))
    too_large = groups.counts * categories > _MOST_CELLS
    failures |= {"the table has over a million cells; are both variables discrete?": too_large}
    shape = np.where(too_large, 0, [groups.counts, categories])
    results = np.zeros((3, design.replicates))
    _pearson(
        groups.codes, codes, values_or(design, design.weights, 1.0), design.counts, shape,
        np.array(p or [], dtype=float), correct, np.empty(shape.prod(axis=0).max()), results,
    )  # fmt: skip
    statistic, df, excess = results
    failures |= {f"'{name}' or its group is constant": df < 1}
    if is_one_sided(alternative):
        failures["a one-sided test needs two categories and at most two groups"] = shape.max(0) > 2
    return tested(
        statistic,
        directed(chdtrc(df, statistic), excess, alternative),
        df=df[:, None],
        failures={**groups.failures, **failures},
    )


def _categories(
    design: Design, values: list[float] | None, expected: int
) -> tuple[Ranks, Failures]:
    outcome, (name,) = column(design, -1), design.model.outcome
    if values is None:
        ranks = ranked(design, outcome)
        failures = {not_finite(name): ranks.counts == 0}
        if expected:
            reason = f"'{name}' does not take {expected} values; list them in the option values"
            failures[reason] = ranks.counts != expected
            ranks = Ranks(ranks.codes, np.where(ranks.counts == expected, expected, 0))
        return ranks, failures
    order = np.argsort(values)
    places = np.searchsorted(values, for_each(design, outcome), sorter=order)
    codes = order[np.minimum(places, len(values) - 1)]
    unlisted = in_any_row(design, np.take(values, codes) != outcome)
    failures = {f"'{name}' takes a value that is not in the option values": unlisted}
    return Ranks(codes, np.full(design.replicates, len(values))), failures


@kernel
def _pearson(
    groups: Integers,
    codes: Integers,
    weights: Floats,
    sizes: Integers,
    shapes: Integers,
    p: Floats,
    correct: bool,
    table: Floats,
    results: Floats,
) -> None:
    """Fill the statistic, its df, and the last cell's excess over its expected count."""
    for replicate in range(len(sizes)):
        rows, columns = shapes[0, replicate], shapes[1, replicate]
        if rows * columns == 0:
            continue
        group, code = row_of(groups, replicate), row_of(codes, replicate)
        weight = row_of(weights, replicate)
        row_sums, column_sums, total = np.zeros(rows), np.zeros(columns), 0.0
        for cell in range(rows * columns):
            table[cell] = 0.0
        for subject in range(sizes[replicate]):
            table[group[subject] * columns + code[subject]] += weight[subject]
        for cell in range(rows * columns):
            row_sums[cell // columns] += table[cell]
            column_sums[cell % columns] += table[cell]
            total += table[cell]
        used_rows = used_columns = 0
        for row in range(rows):
            used_rows += row_sums[row] > 0
        for at in range(columns):
            if rows == 1:
                column_sums[at] = total * (p[at] if len(p) else 1 / columns)
            used_columns += column_sums[at] > 0
        df = (used_columns - 1) * (1 if rows == 1 else used_rows - 1)
        yates = 0.5 if correct and rows > 1 and df == 1 else 0.0
        for cell in range(rows * columns):
            expected = row_sums[cell // columns] * column_sums[cell % columns] / total
            if expected > 0:
                excess = table[cell] - expected
                results[0, replicate] += max(math.fabs(excess) - yates, 0.0) ** 2 / expected
                results[2, replicate] = excess
        results[1, replicate] = df
