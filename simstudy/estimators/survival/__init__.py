"""Models and tests for a censored outcome, without instruments."""

from simstudy.estimators.survival.accelerated_failure import aft
from simstudy.estimators.survival.buckley_james import buckley_james
from simstudy.estimators.survival.log_rank_test import log_rank
from simstudy.estimators.survival.proportional_hazards import cox, exponential, weibull

__all__ = ["aft", "buckley_james", "cox", "exponential", "log_rank", "weibull"]
