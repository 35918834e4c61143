"""Parameters that drift, after Ching, Beck and Porter."""

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.filters.named import extended
from jaxsysid.filters.online_noise import OnlineNoise
from jaxsysid.models import Walk, shear_building
from jaxsysid.models.sensors import Acceleration
from jaxsysid.numerics.random import host_generator
from jaxsysid.studies.study import Paths, Study

_DT, _DRIFT = 0.02, 0.02
_FLOORS = [f"floor{number}" for number in range(1, 5)]
_NOMINAL = {f"storey{n}.{name}": value for name, value in (("stiffness", 2e8), ("damping", 1e6)) for n in range(1, 5)}


def _paths(times: np.ndarray, key: PRNGKeyArray) -> Paths:
    steps = _DRIFT * host_generator(key).normal(size=(len(_NOMINAL), len(times) - 1))
    paths = dict(zip(_NOMINAL, np.exp(np.cumsum(np.pad(steps, ((0, 0), (1, 0))), axis=1)), strict=True))
    paths["storey2.stiffness"] = np.where(times < 4, 1, np.interp(times, [4, 8], [0.5, 0.75]))
    return {name: _NOMINAL[name] * path for name, path in paths.items()}


STUDIES = [
    Study(
        name="four-storey-building",
        summary="Eight drifting parameters of a shaken building, one of which halves, with unknown sensor noise.",
        system=lambda: shear_building(
            [2.5e5] * 4,
            2e8,
            1e6,
            [Acceleration(floor) for floor in _FLOORS],
            process_noise=0.0,
            initial_state=np.zeros(8),
        ),
        excitation=lambda times, key: host_generator(key).normal(size=len(times)),
        hold="zero",
        paths=_paths,
        noise_share=0.1,
        noise_guess=0.3,
        dt=_DT,
        duration=10,
        outputs=dict.fromkeys(_FLOORS, "m/s²"),
        # The filter starts a quarter too high, and knows how fast the parameters drift but not that one will jump.
        unknowns={name: Walk(1.25 * value, 0.3, _DRIFT / np.sqrt(_DT), log=True) for name, value in _NOMINAL.items()},
        filter=extended(noise=OnlineNoise(0.95)),
        changes=0,
    )
]
