"""Resample parts trade a cloud's uneven weights for copies of its particles. The others wrap one of those."""

from jaxsysid.filters.resample.adaptive import Adaptive
from jaxsysid.filters.resample.base import LastStep, Resample, Resampled
from jaxsysid.filters.resample.copies import Multinomial, Residual, Stratified, Systematic
from jaxsysid.filters.resample.gradients import Soft, StopGradient
from jaxsysid.filters.resample.moves import Convolution, Move, Regularised

__all__ = [
    "Adaptive",
    "Convolution",
    "LastStep",
    "Move",
    "Multinomial",
    "Regularised",
    "Resample",
    "Resampled",
    "Residual",
    "Soft",
    "StopGradient",
    "Stratified",
    "Systematic",
]
