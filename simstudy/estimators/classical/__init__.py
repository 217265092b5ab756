"""The classical tests that compare groups."""

from simstudy.estimators.classical.means import anova, t_test
from simstudy.estimators.classical.ranks import rank_sum
from simstudy.estimators.classical.tables import chi_squared

__all__ = ["anova", "chi_squared", "rank_sum", "t_test"]
