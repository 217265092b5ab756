"""The t test and the one-way analysis of variance, in Welch's forms and the pooled ones."""

import math
from typing import NamedTuple

import numpy as np
from pydantic import FiniteFloat
from scipy.special import fdtrc

from simstudy.estimators.columns import (
    Failures,
    column,
    difference_term,
    group_columns,
    group_failures,
    grouped,
    not_finite,
    one_grouping,
    some_grouping,
)
from simstudy.estimators.method import Options, method
from simstudy.inference.design import INTERCEPT, Design, Model
from simstudy.inference.estimates import (
    ONLY_A_TEST,
    Alternative,
    Estimates,
    Variance,
    directed,
    is_one_sided,
    tested,
)
from simstudy.numerics.arrays import Booleans, Floats, Integers
from simstudy.numerics.jit import kernel, row_of, summing_kernel
from simstudy.numerics.special import two_sided_p, upper_quantile


class GroupMoments(NamedTuple):
    """Groups' sizes, means and sums of squares, each (group, replicate); 0 for an absent group.

    A mean is held as ``origin + shift``, so that the values' leading digits cost it none.
    """

    size: Floats
    origin: Floats
    squares: Floats
    shift: Floats

    @property
    def mean(self) -> Floats:
        return self.origin + self.shift

    @property
    def difference(self) -> Floats:
        """Each mean minus the first group's."""
        return (self.origin - self.origin[0]) + (self.shift - self.shift[0])


def outcome_moments(design: Design) -> GroupMoments:
    """The outcome's moments in each group. Use ``design.shared``."""
    return moments(design, column(design, -1))


def two_samples(design: Design) -> tuple[GroupMoments, Failures]:
    """`outcome_moments` of one or two groups, in one pass. Call it through ``design.shared``."""
    names, out = group_columns(design.model), np.empty((4, 2, design.replicates))
    labels = column(design, design.model.columns.index(names[0] if names else INTERCEPT))
    counts = np.empty(design.replicates, np.int64)
    _fill_two(column(design, -1), labels, design.counts, counts, out)
    failures = group_failures(design, counts) if names else {}
    failures["there are more than two groups, which anova compares"] = counts > 2
    return GroupMoments(*out), failures


def moments(design: Design, values: Floats) -> GroupMoments:
    groups = design.shared(grouped)
    out = np.zeros((4, max(groups.counts.max(), 2), design.replicates))
    _fill(values, groups.codes, groups.counts, design.counts, out)
    return GroupMoments(*out)


def over_groups(values: Floats) -> Floats:
    """The sum in order, so that the empty groups of a batch do not change its rounding."""
    return values.cumsum(axis=0)[-1]


@kernel
def _fill(values: Floats, codes: Integers, counts: Integers, sizes: Integers, out: Floats) -> None:
    for replicate in range(len(sizes)):
        y, code, n = row_of(values, replicate), row_of(codes, replicate), sizes[replicate]
        for subject in range(n):
            out[0, code[subject], replicate] += 1
            out[1, code[subject], replicate] += y[subject]
        for group in range(counts[replicate]):
            out[1, group, replicate] /= out[0, group, replicate]
        for subject in range(n):
            deviation = y[subject] - out[1, code[subject], replicate]
            out[2, code[subject], replicate] += deviation * deviation
            out[3, code[subject], replicate] += deviation
        for group in range(counts[replicate]):
            total = out[3, group, replicate]
            out[3, group, replicate] = total / out[0, group, replicate]
            out[2, group, replicate] -= total * out[3, group, replicate]


@summing_kernel
def _fill_two(
    values: Floats, labels: Floats, sizes: Integers, counts: Integers, out: Floats
) -> None:
    """Fill two groups' moments, about each one's first value so that squares do not cancel."""
    for replicate in range(len(sizes)):
        y, label, n = row_of(values, replicate), row_of(labels, replicate), sizes[replicate]
        other = 0
        while other < n - 1 and label[other] == label[0]:
            other += 1
        first, second = (other, 0) if label[other] < label[0] else (0, other)
        low, high, low_y, high_y = label[first], label[second], y[first], y[second]
        size = total = squares = low_total = low_squares = strays = 0.0
        for subject in range(n):
            is_high = label[subject] != low
            deviation = y[subject] - (high_y if is_high else low_y)
            above, below = (deviation if is_high else 0.0), (0.0 if is_high else deviation)
            size += 1.0 if is_high else 0.0
            total, squares = total + above, squares + above * above
            low_total, low_squares = low_total + below, low_squares + below * below
            strays += abs(label[subject] - high) if is_high else 0.0
        counts[replicate] = 1 + (size > 0) + (strays > 0) if math.isfinite(low + strays) else 0
        out[0, 0, replicate], out[0, 1, replicate] = n - size, size
        out[1, 0, replicate], out[3, 0, replicate] = low_y, low_total / (n - size)
        out[1, 1, replicate], out[3, 1, replicate] = high_y, total / max(size, 1.0)
        out[2, 0, replicate] = low_squares - low_total * low_total / (n - size)
        out[2, 1, replicate] = squares - total * total / max(size, 1.0)


# A spread below this share of the mean is rounding error.
_ROUNDING = 1e-14
_TOO_FEW = "a group has too few rows to estimate a variance"


def _two_groups(model: Model, options: Options) -> str | None:
    if len(group_columns(model)) > 1 and model.has_intercept:
        return (
            "compares two groups; anova compares more, "
            "or list two, as in C(g, [a, b]), and leave out the others with subset"
        )
    if not model.has_intercept:
        return "needs the formula's intercept, as in Y ~ g"
    return None


def _own_test(model: Model, options: Options) -> str | None:
    if options["mu"] or is_one_sided(options["alternative"]):
        for name in ("test", "df", "bootstrap", "permutations"):
            if options.get(name):
                return f"takes neither mu nor a one-sided alternative together with {name}"
        if options.get("resampling") == "jackknife":
            return "takes neither mu nor a one-sided alternative together with the jackknife"
    return None


@method(
    one_grouping,
    _two_groups,
    _own_test,
    terms=difference_term,
    ragged=True,
    covariance=True,
    takes_mu=True,
)
def t_test(
    design: Design,
    *,
    equal_variances: bool = False,
    alternative: Alternative = "two_sided",
    mu: FiniteFloat = 0.0,
) -> Estimates:
    """The t test of the second group's mean minus the first's, or of one mean in Y ~ 1.

    It is Welch's unless ``equal_variances``. ``mu`` is the value under the null hypothesis. A
    one-sided test has a one-sided interval.
    """
    data, failures = design.shared(two_samples)
    with np.errstate(all="ignore"):
        if group_columns(design.model):
            estimate = data.difference[1]
            variance, df, too_few = (_pooled if equal_variances else _welch)(data)
        else:
            estimate, df = data.mean[0], data.size[0] - 1
            variance, too_few = data.squares[0] / (df * data.size[0]), df < 1
        se = np.sqrt(variance)
        p_value = directed(two_sided_p((estimate - mu) / se, df), estimate - mu, alternative)
        probability = design.level if is_one_sided(alternative) else (1 + design.level) / 2
        margin = upper_quantile(probability, df) * se
        lower = np.full_like(se, -np.inf) if alternative == "less" else estimate - margin
        upper = np.full_like(se, np.inf) if alternative == "greater" else estimate + margin
        is_constant = se * np.sqrt(design.counts) <= _ROUNDING * np.abs(data.mean).max(axis=0)
    (name,) = design.model.outcome
    return Estimates(
        difference_term(design.model),
        estimate[:, None],
        se[:, None],
        lower[:, None],
        upper[:, None],
        p_value[:, None],
        df=df[:, None],
        variance=Variance(lambda: variance[:, None, None]),
        failures={
            **failures,
            _TOO_FEW: too_few,
            not_finite(name): ~np.isfinite(se),
            f"'{name}' is constant within the groups": is_constant,
        },
    )


def _pooled(data: GroupMoments) -> tuple[Floats, Floats, Booleans]:
    """The variance of the difference, its degrees of freedom, and whether rows are too few."""
    df = data.size[0] + data.size[1] - 2
    variance = (data.squares[0] + data.squares[1]) / df * (1 / data.size[0] + 1 / data.size[1])
    return variance, df, df < 1


def _welch(data: GroupMoments) -> tuple[Floats, Floats, Booleans]:
    each_df = data.size[:2] - 1
    first, second = data.squares[:2] / (each_df * data.size[:2])
    variance = first + second
    df = 1 / ((first / variance) ** 2 / each_df[0] + (second / variance) ** 2 / each_df[1])
    return variance, df, each_df.min(axis=0) < 1


@method(some_grouping, **ONLY_A_TEST)
def anova(design: Design, *, equal_variances: bool = False) -> Estimates:
    """The one-way F test that all groups have one mean: Welch's, unless equal_variances.

    ``df`` is the denominator's degrees of freedom, and the diagnostic ``statistic`` is F.
    """
    groups, data = design.shared(grouped), design.shared(outcome_moments)
    between, is_present = groups.counts - 1.0, data.size > 0
    with np.errstate(all="ignore"):
        within, floor = over_groups(data.squares), data.size * (_ROUNDING * data.mean) ** 2
        if equal_variances:
            df = design.counts - 1.0 - between
            weight, correction = data.size * (df / within), 1.0
            too_few, is_constant = df < 1, within <= over_groups(floor)
        else:
            weight = np.where(is_present, data.size * (data.size - 1) / data.squares, 0)
            shares = (1 - weight / over_groups(weight)) ** 2 / (data.size - 1)
            spread = over_groups(np.where(is_present, shares, 0)) / (groups.counts**2 - 1)
            df, correction = 1 / (3 * spread), 1 + 2 * (between - 1) * spread
            too_few = (data.size == 1).sum(axis=0) > 0
            is_constant = (is_present & (data.squares <= floor)).sum(axis=0) > 0
        means = data.difference
        centre = over_groups(weight * means) / over_groups(weight)
        statistic = over_groups(weight * (means - centre) ** 2) / (between * correction)
    (name,) = design.model.outcome
    failures = {
        **groups.failures,
        not_finite(name): ~np.isfinite(within),
        _TOO_FEW: too_few,
        f"'{name}' is constant within a group": is_constant,
    }
    return tested(statistic, fdtrc(between, df, statistic), df=df[:, None], failures=failures)
