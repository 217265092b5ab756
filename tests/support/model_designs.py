"""Designs built by hand from named columns, and R's stored answers for them."""

import json
import re
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from simstudy.estimators.registry import find_method
from simstudy.inference.design import INTERCEPT, Design, Model, RandomTerm
from simstudy.inference.estimates import QUANTITIES, any_of, with_tests

ANSWERS = Path(__file__).parents[1] / "estimators" / "models" / "r"


@cache
def from_r(name):
    """What ``NAME.R`` wrote: its data sets, each a mapping of columns, and its fits."""
    content = json.loads((ANSWERS / f"{name}.json").read_text())
    data = {
        title: {column: np.array(values, dtype=float) for column, values in columns.items()}
        for title, columns in content["data"].items()
    }
    return data, content["fits"]


def design_of(outcome, regressors=None, *, event=None, random=(), intercept=True, **extra):
    """Columns are (subject,) or (replicate, subject). A list in ``extra`` is several columns."""
    outcome = np.atleast_2d(np.asarray(outcome, dtype=float))
    regressors = {INTERCEPT: 1.0} if intercept and not regressors else regressors
    regressors = {INTERCEPT: 1.0, **regressors} if intercept else regressors
    outcomes = {"Y": outcome}
    if event is not None:
        outcomes["D"] = np.where(event, outcome, np.inf)

    def stack(columns):
        return np.stack([np.broadcast_to(c, outcome.shape) for c in columns], axis=1).astype(float)

    if "slopes" in extra:
        extra["random"] = extra.pop("slopes")
    model = Model(
        tuple(outcomes), tuple(regressors), offset="offset" in extra, entry="entry" in extra,
        random=tuple(random),
    )  # fmt: skip
    return Design(
        model,
        stack([*regressors.values(), *outcomes.values()]),
        np.arange(len(outcome), dtype=np.uint64),
        **{name: stack(v if isinstance(v, list) else [v]) for name, v in extra.items()},
    )


def cut_to(design, sizes):
    """A ragged batch of each replicate's first rows."""
    kept = (np.arange(design.n) < np.array(sizes)[:, None])[:, None]
    extra = {name: np.where(kept, values, 0) for name, values in design.row_data.items()}
    data = np.where(kept, design.columns, 0)
    return replace(design, data=data, sizes=np.array(sizes), **extra)


def assert_padding_changes_nothing(method, design, **options):
    """Each replicate of a ragged batch gets, bit for bit, what it gets alone."""
    sizes = design.n - 3 * np.arange(design.replicates)[::-1]
    ragged = cut_to(design, sizes)
    whole = method(ragged, **options)
    assert not any_of(whole.failures, design.replicates).any()
    for at in range(design.replicates):
        alone = method(ragged.take(np.array([at])), **options)
        for name in QUANTITIES:
            if getattr(whole, name) is not None:
                np.testing.assert_array_equal(getattr(alone, name)[0], getattr(whole, name)[at])


def reason(fit, replicate=0):
    return next((text for text, mask in fit.failures.items() if mask[replicate]), None)


def random_part(texts, data):
    """The terms, groups and columns of texts such as ``1 + x || g``."""
    terms = []
    for text in texts:
        left, bars, group = re.split(r" (\|+) ", text)
        names = [INTERCEPT if name == "1" else name for name in left.split(" + ") if name != "0"]
        terms.append(RandomTerm(group, tuple(names), correlated=bars == "|"))
    return {
        "random": terms,
        "groups": [data[term.group] for term in terms],
        "slopes": [data.get(name, 1.0) for term in terms for name in term.columns],
    }


def cases(name, quick):
    """R's fits by title. Those that ``quick`` does not match need kernels of their own."""
    return [
        pytest.param(title, marks=() if re.search(quick, title) else pytest.mark.thorough)
        for title in from_r(name)[1]
    ]


def refitted(name, title, **options):
    """Our fit of one of R's cases, and R's answers."""
    sets, fits = from_r(name)
    case, data = fits[title], sets[fits[title]["data"]]
    columns = dict(case["columns"])
    parts = random_part(columns.pop("random"), data) if "random" in columns else {}
    outcome, regressors = data[columns.pop("y")], np.atleast_1d(columns.pop("x")).tolist()
    parts |= {part: data[column] for part, column in columns.items()}
    design = design_of(outcome, {name: data[name] for name in regressors}, **parts)
    fit = with_tests(find_method(case["method"])(design, **case["options"], **options))
    assert reason(fit) is None
    return fit, case["expected"]


def assert_agrees(fit, expected, rtol=1e-6):
    for name, values in expected.items():
        ours = fit.diagnostics[name] if name in fit.diagnostics else getattr(fit, name)[0]
        np.testing.assert_allclose(ours[: np.size(values)], values, rtol=rtol, err_msg=name)
