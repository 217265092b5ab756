import pytest

from simstudy.scenario.sources import bundled_scenarios, from_file
from simstudy.testing import assert_expectations

WITH_CLAIMS = [name for name in bundled_scenarios() if from_file(name)[0].spec.expect]


@pytest.mark.thorough
@pytest.mark.parametrize("name", WITH_CLAIMS)
def test_bundled_claims_hold_at_their_stated_size(name):
    assert assert_expectations(name, workers=1).passed
