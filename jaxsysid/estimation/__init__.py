"""Unknowns, the searches that call filters, and what they return."""

from jaxsysid.estimation.batch import Batch
from jaxsysid.estimation.candidates import grid, latin_hypercube, sobol
from jaxsysid.estimation.comparison import Comparison
from jaxsysid.estimation.global_iteration import Bank
from jaxsysid.estimation.gradient import Gradient
from jaxsysid.estimation.joint import Augmented
from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.modal.stabilisation import mac
from jaxsysid.estimation.modal.streaming import ModalStream, ModalTracker
from jaxsysid.estimation.prediction import Prediction
from jaxsysid.estimation.result import Estimate, Evidence, Fit, Round
from jaxsysid.estimation.smc import SMC
from jaxsysid.estimation.track_result import Alarm, Band, Change, Track
from jaxsysid.estimation.training import Trained

__all__ = [
    "SMC",
    "Alarm",
    "Augmented",
    "Band",
    "Bank",
    "Batch",
    "Change",
    "Comparison",
    "Estimate",
    "Evidence",
    "Fit",
    "Gradient",
    "ModalAnalysis",
    "ModalStream",
    "ModalTracker",
    "Prediction",
    "Round",
    "Track",
    "Trained",
    "grid",
    "latin_hypercube",
    "mac",
    "sobol",
]
