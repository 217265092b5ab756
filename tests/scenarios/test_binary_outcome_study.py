import simstudy


def test_the_column_for_500_subjects_agrees_with_the_thesis():
    comparison = simstudy.reproduce("binary-outcome", where="n == 500", replicates=2000, workers=1)
    assert comparison.counts["same digits"] + comparison.counts["within error"] == 18
