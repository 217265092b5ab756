import numpy as np
import pytest

import simstudy
from simstudy.api.scenarios import load

ALL_WRONG = "lambda_x == 1 and lambda_y == 1 and lambda_z == 1"


def reproduce_altered(alter, where):
    scenario = load("double-robust")
    mapping = scenario.to_mapping()
    alter(mapping)
    return simstudy.reproduce(load(mapping, folder=scenario.folder), where=where, workers=1)


@pytest.mark.parametrize(
    ("name", "figures"), [("double-robust", 303), ("double-robust-extreme", 6)]
)
def test_every_legible_figure_matches_to_the_digit(name, figures):
    verdicts = simstudy.reproduce(name, workers=1).figures["verdict"]
    assert verdicts.tolist() == ["same digits"] * figures


def test_the_first_data_set_is_r_s():
    data = simstudy.generate("double-robust", replicate=0, lambda_x=0, lambda_y=0, lambda_z=0)
    np.testing.assert_allclose(data["V"][0], -0.626454, atol=5e-7)
    assert data["Z"].sum() == 140


def test_the_default_generator_agrees_within_monte_carlo_error():
    comparison = reproduce_altered(lambda file: file.pop("rng"), "lambda_x == 0")
    assert comparison.passed
    assert comparison.counts["within error"] > comparison.counts["not comparable"]


@pytest.mark.parametrize(
    "alter",
    [
        lambda file: file["estimators"]["eem"].update(passes=1),
        lambda file: file["data"].update(U="normal(0, 1.1)"),
    ],
    ids=["one pass", "a wrong constant"],
)
def test_a_mistake_is_caught(alter):
    assert not reproduce_altered(alter, ALL_WRONG).passed
