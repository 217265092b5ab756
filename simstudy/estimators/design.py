"""`Design` and `Model`, under the names by which the manual has offered them."""

from simstudy.inference.design import Design, Model

__all__ = ["Design", "Model"]
