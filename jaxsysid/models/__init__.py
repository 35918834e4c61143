"""What a system is: abstract models, noise, and the built-in models."""

from jaxsysid.models.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.models.linear import ContinuousLinear, DiscreteLinear
from jaxsysid.models.noise import Distribution, Laplace, Normal
from jaxsysid.models.oscillators import Duffing

__all__ = [
    "ContinuousLinear",
    "ContinuousModel",
    "DiscreteLinear",
    "DiscreteModel",
    "Distribution",
    "Duffing",
    "Laplace",
    "Model",
    "Normal",
]
