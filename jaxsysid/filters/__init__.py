"""Filters, and the `predict`, `update` and `resample` parts that they are made of."""

from jaxsysid.filters import predict, resample, update
from jaxsysid.filters.analysis.diagnostics import Diagnostics, diagnose
from jaxsysid.filters.analysis.smoothing import Smoothed
from jaxsysid.filters.beliefs import Belief, Cloud, Gaussian, KalmanCloud, PendingCloud
from jaxsysid.filters.filter import Filter, FilterState, StepInfo
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.named import (
    auxiliary,
    bootstrap,
    convolution,
    extended,
    guided,
    kalman,
    look_ahead,
    ltl,
    mtrl,
    optimal,
    rao_blackwellised,
    regularised,
    unscented,
)
from jaxsysid.filters.online_noise import OnlineNoise
from jaxsysid.filters.running.bank import BankRun
from jaxsysid.filters.running.loop import Run
from jaxsysid.filters.running.replicates import Replicates
from jaxsysid.filters.sigma_points import SigmaPoints
from jaxsysid.filters.status import FilterWarning, Status

__all__ = [
    "BankRun",
    "Belief",
    "Cloud",
    "Diagnostics",
    "Filter",
    "FilterState",
    "FilterWarning",
    "Gaussian",
    "KalmanCloud",
    "Measurement",
    "OnlineNoise",
    "PendingCloud",
    "Replicates",
    "Run",
    "SigmaPoints",
    "Smoothed",
    "Status",
    "StepInfo",
    "auxiliary",
    "bootstrap",
    "convolution",
    "diagnose",
    "extended",
    "guided",
    "kalman",
    "look_ahead",
    "ltl",
    "mtrl",
    "optimal",
    "predict",
    "rao_blackwellised",
    "regularised",
    "resample",
    "unscented",
    "update",
]
