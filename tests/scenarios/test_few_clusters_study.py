import pytest

import simstudy


@pytest.mark.thorough
def test_the_sizes_with_5_and_10_clusters_agree_with_the_paper():
    comparison = simstudy.reproduce("cgm-few-clusters", where="G <= 10", replicates=3000, workers=1)
    assert comparison.counts["same digits"] + comparison.counts["within error"] == 12
