"""Fitting a study into a store: what may be added, what must be recomputed, what is refused."""

from simstudy.engine.reconcile.estimators import has_a_success
from simstudy.engine.reconcile.outcome import NO_CONSENT, Consent, reconcile

__all__ = ["NO_CONSENT", "Consent", "has_a_success", "reconcile"]
