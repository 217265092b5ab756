"""Fitting a study into a store: what may be added, what must be recomputed, what is refused."""

from simstudy.engine.reconcile.changes import has_a_success
from simstudy.engine.reconcile.outcome import NO_OVERWRITE, OverwritePolicy, reconcile

__all__ = ["NO_OVERWRITE", "OverwritePolicy", "has_a_success", "reconcile"]
