"""The usual filters, each a pairing of parts."""

import inspect
from collections.abc import Callable
from typing import Any

from jaxsysid._messages import unknown_name
from jaxsysid.filters import predict, update
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.resample import Adaptive, Resample
from jaxsysid.schemes import Exact, RungeKutta, Scheme

_RUNGE_KUTTA = RungeKutta()
_BELOW_HALF = Adaptive()


def kalman() -> Filter:
    """The exact filter for a linear-Gaussian model. It refuses any other."""
    return Filter(predict.Linearised(scheme=Exact()), update.Linear())


def extended(*, scheme: Scheme = _RUNGE_KUTTA) -> Filter:
    """The extended Kalman filter, in square-root form. The first choice for a smooth nonlinearity."""
    return Filter(predict.Linearised(scheme=scheme), update.Linearised())


def bootstrap(
    particles: int = 1024, *, scheme: Scheme = _RUNGE_KUTTA, resample: Resample | None = _BELOW_HALF
) -> Filter:
    """The plain particle filter. By default it resamples systematically below half the sample size."""
    return Filter(predict.Sampled(particles, scheme=scheme), update.Reweight(), resample)


def optimal(particles: int = 256, *, scheme: Scheme = _RUNGE_KUTTA, resample: Resample | None = _BELOW_HALF) -> Filter:
    """The particle filter that draws the process noise given the measurement. For precise sensors."""
    return Filter(predict.Deferred(particles, scheme=scheme), update.OptimalProposal(), resample)


BY_NAME: dict[str, Callable[..., Filter]] = {f.__name__: f for f in (kalman, extended, bootstrap, optimal)}


def build(name: str, **settings: Any) -> Filter:
    if name not in BY_NAME:
        raise unknown_name("filter", name, BY_NAME)
    for setting in settings.keys() - inspect.signature(BY_NAME[name]).parameters:
        raise ValueError(f"The {name} filter takes no {setting}.")
    return BY_NAME[name](**settings)
