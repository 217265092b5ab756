"""Scenario files as people write and save them."""

import jsonschema
import pytest
from support.studies import problems_of

import simstudy
from simstudy.api.scenarios import load
from simstudy.scenario.json_schema import json_schema
from simstudy.scenario.sources import bundled_scenarios, from_file

CLEAN = """\
description: Café study
seed: 5
replicates: 1e5
grid:
  n: [20, 40]
  rho: {from: 0, to: 0.3, step: 0.1}
  on: {no: 0, y: 1}
parameters:
  v: 1 - rho^2
data:
  y: normal(0, var=v)
  Y: on*y + normal(0, 1)
estimands:
  y: on
estimators:
  no:
    method: ols
    formula: Y ~ y
"""


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
        return tmp_path / "study.yaml"

    return save


def test_words_that_yaml_1_1_misreads(saved):
    scenario = load(saved(CLEAN))
    assert scenario.replicates == 100_000
    assert scenario.factors == {"n": [20, 40], "rho": [0, 0.1, 0.2, 0.3], "on": ["no", "y"]}
    assert list(scenario.estimators) == ["no"]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        *(
            (CLEAN, encoding)
            for encoding in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
        ),
        (CLEAN.replace("\n", "\r\n"), "utf-8"),
        (CLEAN.replace("\n", "\r"), "utf-8"),
        (CLEAN.replace("  ", "\t").replace(": ", ":\t"), "utf-8"),
        (CLEAN.replace("  ", "\u00a0\u00a0"), "utf-8"),
        (CLEAN.replace("\n", " \n\n"), "utf-8"),
        (f"# A title\n---\n{CLEAN}...\n", "utf-8"),
        (CLEAN.replace("seed", "Seed").replace("method: ols", "METHOD: OLS"), "utf-8"),
    ],
    ids=range(12),
)
def test_other_ways_of_saving_give_the_same_study(saved, text, encoding):
    def reading(path):
        data = simstudy.generate(path, n=20, rho=0.3, on="y")
        return load(path).spec.description, data.to_dict()

    assert reading(saved(text, encoding)) == reading(saved(CLEAN))


def test_greek_names(saved):
    assert "ρ" in load(saved(CLEAN.replace("rho", "ρ"))).factors


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("seed: 5", "sead: 5", 2, "did you mean 'seed'"),
        ("seed: 5", "seed: 5\nseed: 6", 3, "first given on line 2"),
        ("seed: 5", "reps: 5", 2, "did you mean 'replicates'"),
        ("seed: 5", "level: 0.05", 2, "greater than or equal to 0.5"),
        ("[20, 40]", "[20 40]", 5, "'20 40' is not a number"),
        ("  y: normal", "  y ~ normal", 11, "with a colon"),
        ("normal(0, var=v)", "plogis(1)", 11, "write expit"),
        ("method: ols", "method: lm", 17, "did you mean 'ols'"),
        ("seed: 5", "level: 95", 2, "less than 1"),
        ("seed: 5", "seed: !!python/object/apply:os.getpid []", 2, "tags"),
        ("seed: 5", "reference: na", 2, "no estimator 'na'"),
        ("seed: 5", "exclude: [n > 0]", 2, "leaves no cell"),
        ("1e5", "2.5", 3, "integer"),
        ("[20, 40]", "[20, 2e1]", 5, "level 20 is repeated"),
        ("[20, 40]", "[20, 4O]", 5, "'4O' is not a number"),
        ("[20, 40]", "20, 40", 5, "brackets"),
        ("[20, 40]", "[20, 40", 5, "not YAML"),
        ("  rho:", "\trho:", 6, "tab"),
        ("description:", "```yaml\ndescription:", 1, "Markdown fence"),
        ("step: 0.1", "step: 1e-12", 6, "100,000"),
        ("step: 0.1", "step: 0", 6, "never lead"),
        ("{no: 0, y: 1}", "{no: max(0, 1), y: 1}", 7, "needs quotes"),
        ("  on:", "  sd: 1\n  on:", 7, "results have a 'sd'"),
        ("1 - rho^2", "9^9^9", 9, "too large"),
        ("1 - rho^2", "1 - rh^2", 9, "did you mean 'rho'"),
        ("1 - rho^2", "Y", 9, "variable under data"),
        (
            "1 - rho^2",
            "where(n == 40, 0.25, 1) - rho",
            11,
            "n = 40, rho = 0.3, on = no: the variance",
        ),
        ("normal(0, var=v)", "nromal(0, var=v)", 11, "did you mean 'normal'"),
        ("normal(0, var=v)", "Y + 1", 11, "'Y' is used before it is defined"),
        ("normal(0, var=v)", "bernoulli(4*rho)", 11, "rho = 0.3, on = no: the probability"),
        ("  y: on", "  x: on", 14, "no model has the term 'x'"),
        ("method: ols", "method: osl", 17, "did you mean 'ols'"),
        ("method: ols", "method: tsls", 16, "needs instruments"),
        ("method: ols", "method: ols\n    se: robsut", 18, "'robust'"),
        ("method: ols", "method: ols\n    see: robust", 18, "did you mean 'se'"),
        ("Y ~ y", "Y ~ yy", 18, "did you mean 'y'"),
    ],
)
def test_mistakes_are_placed(saved, old, new, line, message):
    found = problems_of(saved(CLEAN.replace(old, new))).splitlines()
    assert any(f"study.yaml:{line}:" in each and message in each for each in found), found


def test_problems_of_every_kind_are_reported_together(saved):
    text = CLEAN.replace("seed", "sead").replace("1 - rho^2", "-1").replace("ols", "osl")
    found = problems_of(saved(text))
    assert all(part in found for part in ["3 problems", ":2: ", ":11: ", ":17: "])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "aliases expanded",
        ),
        ("a: " + "[" * 50_000, "20 levels"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}]\n" for i in range(99)),
            "20 levels",
        ),
        ("a: &a [*a]", "not defined"),
        ("#" * 300_000, "250,000 characters"),
        (
            CLEAN.replace(
                "grid:", "grid:" + "".join(f"\n  f{i}: {{from: 1, to: 99}}" for i in range(9))
            ),
            "limit",
        ),
        ("", "is empty"),
    ],
    ids=["aliases", "nesting", "nested aliases", "cycle", "size", "grid", "empty"],
)
def test_limits(saved, text, message):
    assert message in problems_of(saved(text))


def test_blocks_and_exclusions_make_a_partial_grid(saved):
    grid = CLEAN[CLEAN.index("grid:") : CLEAN.index("parameters:")]
    blocks = """\
grid:
  - {n: [20, 40], rho: [0, 2], on: {no: 0, y: 1}}
  - {n: 80, rho: 1/2, on: y}
exclude: [v < 0, n == 40 and on == "no"]
"""
    cells = [tuple(cell.levels.values()) for cell in load(saved(CLEAN.replace(grid, blocks))).cells]
    assert cells == [(20, 0, "no"), (20, 0, "y"), (40, 0, "y"), (80, 0.5, "y")]


def test_r_streams_refuse_what_they_cannot_match(saved):
    text = CLEAN.replace("seed: 5", "rng: r").replace("normal(0, var=v)", "laplace(2)")
    assert "cannot match laplace" in problems_of(saved(text))


@pytest.mark.parametrize("name", bundled_scenarios())
def test_bundled_scenarios_meet_the_json_schema(name):
    scenario, problems = from_file(name)
    problems.raise_if_any()
    jsonschema.validate(scenario.content, json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**scenario.content, "replicate": 3}, json_schema())


def test_the_json_schema_describes_keys_with_their_docstrings():
    pinned = json_schema()["$defs"]["KnownDifference"]["anyOf"][0]["properties"]
    assert pinned["replicates"]["description"].startswith("How many replicates gave ours")
