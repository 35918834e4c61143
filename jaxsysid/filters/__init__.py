"""Filters, and the `predict`, `update` and `resample` parts that they are made of."""

from jaxsysid.filters import predict, resample, update
from jaxsysid.filters.bank import BankRun
from jaxsysid.filters.beliefs import Belief, Cloud, Gaussian, PendingCloud
from jaxsysid.filters.filter import Filter, FilterState, StepInfo
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.named import bootstrap, extended, kalman, optimal
from jaxsysid.filters.run import Run
from jaxsysid.filters.status import FilterWarning, Status

__all__ = [
    "BankRun",
    "Belief",
    "Cloud",
    "Filter",
    "FilterState",
    "FilterWarning",
    "Gaussian",
    "Measurement",
    "PendingCloud",
    "Run",
    "Status",
    "StepInfo",
    "bootstrap",
    "extended",
    "kalman",
    "optimal",
    "predict",
    "resample",
    "update",
]
