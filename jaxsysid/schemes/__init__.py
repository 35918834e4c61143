"""From a stochastic differential equation to a one-step transition."""

from jaxsysid.schemes.base import Scheme, Transition
from jaxsysid.schemes.exact import Exact
from jaxsysid.schemes.explicit import EulerMaruyama, Heun, RungeKutta
from jaxsysid.schemes.ito_taylor import ItoTaylor
from jaxsysid.schemes.magnus import Magnus
from jaxsysid.schemes.simulation import Simulation

__all__ = ["EulerMaruyama", "Exact", "Heun", "ItoTaylor", "Magnus", "RungeKutta", "Scheme", "Simulation", "Transition"]
