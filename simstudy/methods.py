"""What a package needs to offer methods of its own; see the manual's page on packages."""

from simstudy.estimators.offered import Columns, Result

__all__ = ["Columns", "Result"]
