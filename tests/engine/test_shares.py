"""Parts of a study cover it exactly once, and cost about the same."""

from collections import Counter
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.processes import save
from support.studies import assert_same_replicates, small
from typer.testing import CliRunner

import simstudy
from simstudy.cli.app import app
from simstudy.engine.planner import Need, share_of


def need(cell, replicates, subjects=10, label="A"):
    job = SimpleNamespace(subjects=subjects, levels={"cell": cell})
    return Need(cell, job, SimpleNamespace(label=label), 0, replicates)


def shares(needs, count):
    return [share_of(needs, index, count) for index in range(1, count + 1)]


@given(st.sampled_from([1, 2, 7, 30, 760]), st.integers(1, 30), st.integers(1, 12))
def test_each_replicate_falls_to_one_part_whatever_the_order_of_cells(cells, replicates, count):
    needs = [need(cell, replicates, cell % 5) for cell in range(cells)]
    spans = [{(n.cell, n.next, n.target) for n in own} for own in shares(needs, count)]
    found = Counter((cell, r) for own in spans for cell, a, b in own for r in range(a, b))
    assert found == Counter(product(range(cells), range(replicates)))
    assert spans[-1] == {(n.cell, n.next, n.target) for n in share_of(needs[::-1], count, count)}


@given(st.integers(1, 40), st.integers(1, 50), st.integers(1, 60))
def test_each_estimators_fits_are_shared_to_within_one(cells, replicates, count):
    needs = [need(c, r, label=x) for c in range(cells) for x, r in [("A", 7), ("B", replicates)]]
    for label in "AB":
        fits = [
            sum(n.target - n.next for n in own if n.fit.label == label)
            for own in shares(needs, count)
        ]
        assert max(fits) - min(fits) <= 1


def test_a_large_grid_gives_a_part_few_files_and_an_even_share_of_costs_that_it_cannot_see():
    grid = list(product([20, 100, 500, 2500], range(10), range(25), [1, 30]))
    needs = [need(cell, 1000, n) for cell, (n, *_) in enumerate(grid)]
    parts = shares(needs, 50)
    costs = [
        sum((n.target - n.next) * grid[n.cell][0] * grid[n.cell][-1] for n in own) for own in parts
    ]
    assert max(map(len, parts)) < 300
    assert max(costs) < 1.1 * np.mean(costs)


def test_parts_from_the_command_line_resume_and_merge_into_one_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = save(tmp_path, small(replicates=41))
    for part in "3/3", "1/3", "2/3", "1/3":
        outcome = CliRunner().invoke(app, ["run", "study.yaml", "--part", part, "--workers", "1"])
        assert (outcome.exit_code, outcome.stdout) == (0, "")
    assert "nothing is missing\nStored in study.parts/1-of-3.zarr" in outcome.stderr
    merged = simstudy.merge("study.parts", "study.zarr")
    assert_same_replicates(simstudy.run(scenario, workers=1), merged)


def test_a_part_takes_no_other_store(tmp_path):
    simstudy.run(small(), tmp_path / "part", part=(1, 2), workers=1)
    simstudy.run(small(), tmp_path / "whole", workers=1)
    for store, held in ("part", "part 1 of 2"), ("whole", "a whole study"):
        with pytest.raises(simstudy.StoreError, match=f"holds {held}, and is left as it is"):
            simstudy.run(small(), tmp_path / store, part="2/2")


def test_a_small_part_is_not_stopped_by_a_few_failures(tmp_path):
    study = small(grid={"n": [30], "rho": [0]}, replicates=60)
    study["data"]["Z"] = "0*normal(0, 1)"
    with pytest.raises(simstudy.RunError, match="TSLS failed in every cell"):
        simstudy.run(study, workers=1)
    part = simstudy.run(study, tmp_path, part="2/6", workers=1)
    assert simstudy.status(part)["failed"].sum() == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"part": "0/4"}, "numbered from 1"),
        ({"part": (5, 4)}, "no part 5 of 4"),
        ({"part": "/4"}, "as in part='3/10', not '/4'"),
        ({"part": 3}, "as in part='3/10'"),
        ({"part": "1/4", "mcse": {"bias": 0.1}}, "too few replicates to judge"),
        ({"part": "1/4", "out": None}, "a store that is kept"),
    ],
)
def test_mistakes_are_named(tmp_path, options, message):
    with pytest.raises(simstudy.InputError, match=message):
        simstudy.run(small(), **{"out": tmp_path} | options)
