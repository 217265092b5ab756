"""Models and tests for a censored outcome, without instruments."""

from simstudy.estimators.survival.imputed_least_squares import buckley_james
from simstudy.estimators.survival.log_rank_test import log_rank
from simstudy.estimators.survival.parametric import aft

__all__ = ["aft", "buckley_james", "log_rank"]
