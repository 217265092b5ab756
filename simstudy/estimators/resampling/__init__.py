"""Inference by refitting a method to altered copies of its data: bootstraps and permutations."""

from simstudy.estimators.resampling.copies import over_resamples

__all__ = ["over_resamples"]
