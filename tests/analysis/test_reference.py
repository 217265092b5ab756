import pytest
from support.regression_study import regression_study

import simstudy
from simstudy.analysis.summary.defining import reference_estimator

IV = {
    "data": {"Z": "normal(0, 1)", "X": "3*Z + normal(0, 1)", "Y": "0.5*X + normal(0, 1)"},
    "estimators": {
        "AR": {"method": "anderson_rubin", "formula": "Y ~ [X ~ Z]"},
        "TSLS": {"method": "tsls", "formula": "Y ~ [X ~ Z]"},
        "OLS": {"method": "ols", "formula": "Y ~ X"},
    },
}


@pytest.mark.parametrize(("keys", "label"), [({}, "TSLS"), ({"reference": "OLS"}, "OLS")])
def test_the_default_reference_has_point_estimates(keys, label):
    results = simstudy.run(regression_study(**IV, **keys), replicates=5, where="n == 103")
    assert reference_estimator(results.store) == label
    assert results.summary.attrs["reference"] == label
