"""Structural mean models that correct for systematic error in the exposure."""

from simstudy.estimators.measurement_error.methods import (
    smm,
    smm_adjusted,
    smm_bounded,
    smm_improved,
    smm_uniform,
)

__all__ = ["smm", "smm_adjusted", "smm_bounded", "smm_improved", "smm_uniform"]
