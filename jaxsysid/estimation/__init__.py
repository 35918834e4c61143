"""Unknowns, the searches that call filters, and what they return."""

from jaxsysid.estimation.candidates import grid, latin_hypercube, sobol
from jaxsysid.estimation.global_iteration import Bank
from jaxsysid.estimation.joint import Augmented
from jaxsysid.estimation.result import Estimate, Fit, Round
from jaxsysid.estimation.track_result import Band, Change, Track

__all__ = [
    "Augmented",
    "Band",
    "Bank",
    "Change",
    "Estimate",
    "Fit",
    "Round",
    "Track",
    "grid",
    "latin_hypercube",
    "sobol",
]
