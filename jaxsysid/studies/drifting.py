"""Parameters that drift, after Ching, Beck and Porter."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.filters.named import extended, guided, rao_blackwellised
from jaxsysid.filters.online_noise import OnlineNoise
from jaxsysid.models import BoucWen, Walk, shear_building
from jaxsysid.models.sensors import Acceleration
from jaxsysid.numerics.random import host_generator
from jaxsysid.schemes import RungeKutta
from jaxsysid.studies.study import Paths, Study

_DRIFT = 0.02
_FLOORS = [f"floor{number}" for number in range(1, 5)]
_BUILDING = {f"storey{n}.{name}": value for name, value in (("stiffness", 2e8), ("damping", 1e6)) for n in range(1, 5)}
_LOOP = {"alpha": 6.3, "beta": 1.0, "gamma": 0.5, "exponent": 2.0}
_EXTENDED = extended(noise=OnlineNoise(0.95))


def _drifts(starts: dict[str, float], times: np.ndarray, key: PRNGKeyArray) -> Paths:
    steps = _DRIFT * host_generator(key).normal(size=(len(starts), len(times) - 1))
    factors = np.exp(np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1))
    return {name: start * factor for (name, start), factor in zip(starts.items(), factors, strict=True)}


def _damaged(times: np.ndarray, key: PRNGKeyArray) -> Paths:
    repaired = np.where(times < 4, 1, np.interp(times, [4, 8], [0.5, 0.75]))
    return _drifts(_BUILDING, times, key) | {"storey2.stiffness": _BUILDING["storey2.stiffness"] * repaired}


def _drifting(starts: dict[str, float], dt: float, **rest: Any) -> Study:
    """The filter starts a quarter too high, and knows how fast the parameters drift but not that one may jump."""
    return Study(
        excitation=lambda times, key: host_generator(key).normal(size=len(times)),
        hold="zero",
        noise_share=0.1,
        noise_guess=0.3,
        dt=dt,
        unknowns={name: Walk(1.25 * value, 0.3, _DRIFT / np.sqrt(dt), log=True) for name, value in starts.items()},
        changes=0,
        replicates=10,
        **rest,
    )


STUDIES = [
    _drifting(
        _BUILDING,
        name="four-storey-building",
        summary="Eight drifting parameters of a shaken building, one of which halves, with unknown sensor noise.",
        system=lambda: shear_building(
            [2.5e5] * 4,
            2e8,
            1e6,
            [Acceleration(floor) for floor in _FLOORS],
            process_noise=np.zeros((4, 0)),
            initial_state=np.zeros(8),
        ),
        paths=_damaged,
        dt=0.02,
        duration=10,
        outputs=dict.fromkeys(_FLOORS, "m/s²"),
        filter=_EXTENDED,
        alternatives={
            "kernels": rao_blackwellised(20, kernel=0.9, scheme=RungeKutta(2)),
            "rao_blackwellised": rao_blackwellised(200, scheme=RungeKutta(2)),
            "guided": guided(200, scheme=RungeKutta(2)),
        },
    ),
    _drifting(
        _LOOP,
        name="drifting-hysteresis",
        summary="Four drifting parameters of a hysteresis loop, at five samples a cycle, with unknown sensor noise.",
        system=lambda: BoucWen(1.0, **_LOOP, measures="acceleration", process_noise=0.0, initial_state=np.zeros(3)),
        paths=partial(_drifts, _LOOP),
        dt=0.5,
        duration=100,
        outputs={"acceleration": "m/s²"},
        filter=guided(200, scheme=RungeKutta(6)),
        alternatives={"extended": extended(scheme=RungeKutta(6), noise=OnlineNoise(0.95))},
    ),
]
