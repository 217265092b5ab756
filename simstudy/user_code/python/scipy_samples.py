"""From a formula to what a function of ``scipy.stats`` takes: samples, pairs or a table."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from simstudy.errors import InputError

_CORRELATIONS = ("pearsonr", "spearmanr", "spearmanrho", "kendalltau", "weightedtau")
_DIRECTED = ("pointbiserialr", "chatterjeexi", "somersd")
_X_FIRST = (*_DIRECTED, "linregress")
_DIFFERENCES = ("ttest_rel", "wilcoxon")
_LINES = ("theilslopes", "siegelslopes")
_PAIRS = (*_CORRELATIONS, *_X_FIRST, *_DIFFERENCES, *_LINES, "multiscale_graphcorr")
"""The functions of two columns, which their signatures do not tell from those of two samples."""
_SECOND_SAMPLES = ("y", "b", "data2", "v_values", "group2", "group_2")
_TABLES = ("table", "observed")


class Reversed(NamedTuple):
    """A test of the first sample minus the second, whose estimate is wanted the other way."""

    result: Any


def call_with_samples(
    function: Callable[..., Any],
    parameters: Sequence[inspect.Parameter],
    formula: str,
    data: Any,
    options: Mapping[str, Any],
) -> Any:
    """The function's result for the complete rows of ``Y ~ g`` or ``Y ~ 1``."""
    name = function.__name__
    outcome, _, other = (part.strip() for part in formula.partition("~"))
    columns = [outcome] if other == "1" else [outcome, other]
    for absent in (each for each in columns if each not in data):
        raise InputError(f"write the formula as Y ~ g or Y ~ 1, with no column '{absent}'")
    rows = data[columns].dropna()
    if name == "friedmanchisquare" and len(rows) < len(data):
        raise InputError(f"{name} matches rows by their order, so no value may be missing")
    if other == "1":
        arguments = _one_sample(name, parameters[0].name, rows[outcome])
    elif name in _PAIRS:
        if name in _DIFFERENCES:
            _check_pairs(name, rows[outcome], rows[other])
        arguments = [rows[each].to_numpy() for each in columns[:: -1 if name in _X_FIRST else 1]]
    elif parameters[0].name in _TABLES:
        # The exact tests of two proportions take a column for each group.
        counts = rows.groupby(columns, observed=True).size()
        arguments = [counts.unstack(fill_value=0).to_numpy()]
    else:
        arguments = _by_level(name, parameters, rows[outcome], rows[other])
    result = function(*arguments, **options)
    if name in (*_CORRELATIONS, *_DIRECTED) and not hasattr(result, "correlation"):
        result.correlation = result.statistic
    return Reversed(result) if name == "ttest_ind" else result


def _one_sample(name: str, first: str, values: Any) -> list[Any]:
    if first in _TABLES:
        raise InputError(f"{name} takes a table of two variables; write the formula as Y ~ g")
    if name != "binomtest":
        return [values.to_numpy()]
    if not values.isin([0, 1]).all():
        raise InputError(f"{name} needs an outcome of 0 and 1")
    return [int(values.sum()), len(values)]


def _check_pairs(name: str, outcome: Any, other: Any) -> None:
    """Data in long form would have each outcome paired with the code of its occasion."""
    advice = f"{name} pairs {outcome.name} with {other.name} in each row, as in after ~ before"
    if other.dtype.kind not in "fiub":
        raise InputError(f"{advice}, and {other.name} is not a number")
    counts = other.value_counts()
    are_codes = len(counts) == 2 or (len(counts) > 2 and counts.min() == counts.max() > 2)
    if are_codes and outcome.nunique() > 2 * len(counts):
        warnings.warn(f"{advice}, but {other.name} looks like a label of groups", stacklevel=2)


def _by_level(
    name: str, parameters: Sequence[inspect.Parameter], outcome: Any, group: Any
) -> list[Any]:
    samples = [part.to_numpy() for _, part in outcome.groupby(group, observed=True)]
    takes_two = name == "kstest" or any(each.name in _SECOND_SAMPLES for each in parameters[1:2])
    takes_list = name == "anderson_ksamp"
    if not (takes_two or takes_list or parameters[0].kind is inspect.Parameter.VAR_POSITIONAL):
        raise InputError(f"{name} compares no groups; for one sample, write {outcome.name} ~ 1")
    if takes_two and len(samples) != 2:
        raise InputError(f"{name} compares two groups, and {group.name} has {len(samples)}")
    if len(samples) == len(outcome) > 2:
        raise InputError(f"{name} compares groups, and no two rows have the same {group.name}")
    return [samples] if takes_list else samples
