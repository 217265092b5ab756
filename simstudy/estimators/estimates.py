"""`Estimates`, under the name by which the manual has offered it."""

from simstudy.inference.estimates import Estimates, Scores, Variance

__all__ = ["Estimates", "Scores", "Variance"]
