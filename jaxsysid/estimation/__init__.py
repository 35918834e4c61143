"""Unknowns, the searches that call filters, and what they return."""

from jaxsysid.estimation.candidates import grid, latin_hypercube, sobol
from jaxsysid.estimation.global_iteration import Bank
from jaxsysid.estimation.result import Estimate, Fit, Round

__all__ = ["Bank", "Estimate", "Fit", "Round", "grid", "latin_hypercube", "sobol"]
