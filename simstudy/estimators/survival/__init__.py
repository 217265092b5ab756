"""Models and tests for a censored outcome, without instruments."""

from simstudy.estimators.survival.imputed_least_squares import buckley_james
from simstudy.estimators.survival.log_rank_test import log_rank
from simstudy.estimators.survival.parametric import aft
from simstudy.estimators.survival.proportional_hazards import cox, exponential, weibull

__all__ = ["aft", "buckley_james", "cox", "exponential", "log_rank", "weibull"]
