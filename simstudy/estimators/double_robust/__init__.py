"""Double-robust linear IV estimators for a binary instrument (Vansteelandt and Didelez)."""

from simstudy.estimators.double_robust.methods import br_beta, br_gamma, eem, loc_eff

__all__ = ["br_beta", "br_gamma", "eem", "loc_eff"]
