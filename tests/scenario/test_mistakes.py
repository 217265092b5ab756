"""No combination of mistakes ends in anything but a message, and suggestions help."""

import copy
import random
import re
import warnings
from functools import cache
from pathlib import Path

import pytest
from support.studies import problems_of, small, with_data

from simstudy.errors import InputError, suggest
from simstudy.jobs.study import prepare
from simstudy.scenario.build import build_scenario
from simstudy.scenario.documents import read_document
from simstudy.scenario.problems import Places, Problems
from simstudy.scenario.sources import bundled_scenarios

VALUES = [None, [], {}, "", True, -1, 0, 1, 0.5, 1e308, "text", [1, 2], [[1], [2, 3]], {"a": 1}]
VALUES += [[{"a": 1}], ["a", None], {"a": {"b": []}}, "missing", "inf", "'a'", "1 +", "Y ~"]
WRAPPERS = [
    *("mean({})", "lag({})", "lag({}, start=0)", "cumsum({})", "[{}, 1]", "[[{}]]", "once({})"),
    *("fixed({})", "shuffle({})", "assign({})", "per({}, normal())", "count(by={})", "-{}"),
    *("truncated({}, 0, 1)", "[1, 2][{}]", "quantile({}, 0.5)", "rank({})", "crossed({})"),
    *("t_cdf({}, 3)", "integers(1, {})", "categorical({})", "mvnormal(0, {})", "C({})", "{}()"),
]
WORD = re.compile(r"[^\W\d]\w*|\d+\.?\d*")
STRUCTURED = {
    "grid": {"k": [3], "errors": {"light": "normal()", "heavy": "t(3)"}, "kind": ["a", "b"]},
    "parameters": {"w": [0.5, 0.5], "P": [[0.9, 0.1], [0.2, 0.8]]},
    "rows": {"site": "k", "visit": "crossed(4)", "person": "integers(1, 3)"},
    "data": {
        "A": "per(site, assign(0.5))",
        "Z[k]": "fixed(normal())",
        "u": "per([site, visit], 0.5*lag(u, start=0) + errors())",
        "S": "categorical(P[lag(S, start=1)])",
        "L": "normal(lag(Y, start=0)) + w[S]",
        "Y": "A + u + L/2 + sum(Z) - mean(u, by=site, among=kind == 'a' or visit > 0)",
    },
    "keep": "visit > 1",
    "estimands": {"A": "mean(Y) - k"},
    "estimators": {"OLS": {"method": "ols", "formula": "Y ~ A + C(visit)"}},
}


@cache
def original(name):
    if name == "structured":
        return STRUCTURED
    content, _ = read_document(bundled_scenarios()[name].read_text(encoding="utf-8"), name)
    for parameter, value in content.get("parameters", {}).items():
        if isinstance(value, dict):  # Calibrating takes seconds.
            content["parameters"][parameter] = f"({value['between'][0]} + {value['between'][1]})/2"
    return content


def places(container):
    for key in list(container) if isinstance(container, dict) else range(len(container)):
        yield container, key
        if isinstance(container[key], dict | list):
            yield from places(container[key])


def mutated(content, rng):
    content = copy.deepcopy(content)
    words = WORD.findall(repr(content))
    for _ in range(rng.choice([1, 1, 2, 4])):
        section = rng.choice(list(content))
        inside = places(content[section]) if isinstance(content[section], dict | list) else ()
        container, key = rng.choice([(content, section), *inside])
        kind, text = rng.random(), str(container[key])
        if kind < 0.1:
            del container[key]
        elif kind < 0.25 and isinstance(container, dict):
            container[rng.choice([key[:-1], f"{key}[2]", rng.choice(words)])] = container.pop(key)
        elif kind < 0.45 or isinstance(container[key], dict | list) or not WORD.search(text):
            container[key] = copy.deepcopy(rng.choice(VALUES))
        else:
            word = rng.choice(list(WORD.finditer(text)))
            start, end = (0, len(text)) if kind < 0.55 else word.span()
            new = rng.choice(WRAPPERS).format(text[start:end]) if kind < 0.8 else rng.choice(words)
            container[key] = text[:start] + new + text[end:]
    return content


def is_refused(content):
    problems, folder = Problems(Places("scenario")), bundled_scenarios()["starter"].parent
    try:
        with warnings.catch_warnings(action="ignore"):
            scenario = build_scenario(
                content, problems, name="s", origin=None, folder=folder, text=""
            )
            prepare(scenario, problems, [cell.levels for cell in scenario.cells[:1]])
    except InputError:
        return True
    return False


def refusals(name, seeds):
    outcomes = []
    for seed in seeds:
        content = mutated(original(name), random.Random(f"{name} {seed}"))
        try:
            outcomes.append(is_refused(content))
        except Exception as error:
            raise AssertionError(f"seed {seed} of {name}: {content}") from error
    return sum(outcomes)


@pytest.mark.parametrize("name", ["starter", "stein", "structured"])
def test_a_mutated_scenario_is_accepted_or_refused_with_a_message(name):
    assert not is_refused(original(name))
    assert 0 < refusals(name, range(80)) < 80


@pytest.mark.thorough
@pytest.mark.parametrize("name", [*bundled_scenarios(), "structured"])
def test_so_is_every_bundled_scenario(name):
    assert refusals(name, range(100, 160)) > 0


def test_several_mistakes_are_all_reported_with_their_lines(tmp_path):
    text = "size: {a: 12}\ndata:\n  Y: gauss(0, 1)\nestimators:\n  a: {formula: Y ~ 1}\n"
    (file := Path(tmp_path, "s.yaml")).write_text(text)
    message = problems_of(file)
    for part in ":1: size: unknown key", ":2: data: the sample size", ":3: data.Y", ":5: estim":
        assert part in message


def test_faults_that_only_data_show_are_all_reported_but_not_their_consequences():
    lines = {"X": "normal()", "A": "bernoulli(X)", "B": "poisson(-A - 1)", "C": "[1, 2][X]"}
    message = problems_of(with_data(lines | {"D": "lag(D)"}, n=9))
    assert sorted(re.findall(r"data\.(\w)", message)) == ["A", "C", "D"]


def test_a_misspelt_section_does_not_make_its_names_unknown():
    scenario = small()
    scenario["gird"] = scenario.pop("grid")
    assert problems_of(scenario) == "scenario: gird: unknown key; did you mean 'grid'?"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("osl", "ols"),
        ("fuler", "fuller"),
        ("logist", "logistic"),
        ("lmer", None),
        ("lag", None),
        ("probit", None),
    ],
)
def test_only_a_slip_or_an_abbreviation_is_corrected(typed, meant):
    hint = suggest(typed, ["ols", "fuller", "log", "logistic"])
    assert hint.startswith(f"; did you mean '{meant}'" if meant else "; choose from")


@pytest.mark.parametrize(
    ("typed", "hint"),
    [
        ("qt(0.975, 3)", "write t_quantile"),
        ("rnbinom(n, 2, 0.5)", "write negative_binomial, without the sample size"),
        ("sample([1, 2])", "write shuffle(x) to permute"),
        ("is.na(1)", "write is_missing"),
        ("np.random.choice(3)", "write shuffle"),
    ],
)
def test_habits_from_r_and_numpy_are_translated(typed, hint):
    assert hint in problems_of(with_data({"X": typed}))
