"""Update parts bring one measurement into a belief, and say how likely it was."""

from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.filters.update.convolution import Convolution
from jaxsysid.filters.update.gaussian import Linear, Linearised
from jaxsysid.filters.update.particles import Reweight
from jaxsysid.filters.update.proposals import Auxiliary, OptimalProposal

__all__ = ["Auxiliary", "Convolution", "Linear", "Linearised", "OptimalProposal", "Reweight", "Update", "Updated"]
