"""Other people's studies, as they are bundled."""

import numpy as np
import pytest
from scipy import stats

import simstudy
from simstudy.api.scenarios import load

QUICK = ["declaredesign-two-arm", "dickey-fuller"]
LONGER = ["trimmed-means", "brown-forsythe-anova", "mhe-robust-se"]


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.thorough) for name in LONGER)]
)
def test_the_printed_figures_are_reproduced(name):
    assert simstudy.reproduce(name, workers=1).passed


@pytest.mark.thorough
def test_whole_degrees_of_freedom_explain_brown_and_forsythes_figures_for_welch():
    study = load("brown-forsythe-anova").to_mapping()
    table = str(load("brown-forsythe-anova").folder / study["published"]["tables"]["file"])
    study["estimators"] = {
        "Welch": {
            "steps": {"fit": study["estimators"]["Welch"]},
            "p_value": "1 - f_cdf(diagnostic(fit, statistic), groups - 1, floor(df(fit)))",
        }
    }
    study["published"] = {"tables": {"file": table, "rows": "estimator == 'Welch'"}}
    assert simstudy.reproduce(study, workers=1).passed


def test_the_sequential_studys_claims_are_those_of_the_normal_integral():
    looks = np.arange(1, 6)
    correlation = np.sqrt(np.minimum.outer(looks, looks) / np.maximum.outer(looks, looks))
    law = stats.multivariate_normal(cov=correlation, seed=0)
    bounds = [np.full(5, 1.959964), np.full(5, 2.413), 2.040 * np.sqrt(5 / looks)]
    sizes = [1 - law.cdf(bound, lower_limit=-bound) for bound in bounds]
    assert sizes == pytest.approx([0.1417, 0.05, 0.05], abs=1e-4)
