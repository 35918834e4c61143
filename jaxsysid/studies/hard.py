"""Two cases that break a plain particle filter, after Ching, Beck and Porter."""

from typing import Any

import numpy as np

from jaxsysid.filters.named import bootstrap, extended, guided, kalman, optimal
from jaxsysid.filters.resample import Adaptive, Regularised
from jaxsysid.models import DiscreteLinear, Lorenz
from jaxsysid.numerics.random import host_generator
from jaxsysid.schemes import RungeKutta
from jaxsysid.studies.states import StateStudy

_FINE = RungeKutta(20)
_FIRST_ORDER: dict[str, Any] = {"state_matrix": [[0.5]], "input_matrix": [[1.0]], "output_matrix": [[1.0]]}

STUDIES = [
    StateStudy(
        name="lorenz",
        summary="The hidden states of a chaotic system that has no process noise, from a vague start.",
        system=lambda: Lorenz(3.0, 26.0, 1.0, initial_state=[0, 0, 20], initial_sd=10.0),
        excitation=lambda times, key: np.zeros((len(times), 0)),
        noise_share=0.1,
        dt=0.5,
        duration=50,
        oversampling=32,
        outputs={"x": ""},
        unknowns={},
        quantities=dict(zip("xyz", np.eye(3), strict=True)),
        filter=optimal(200, scheme=_FINE, resample=Adaptive.by_variation(2.0, Regularised())),
        alternatives={
            "extended": extended(scheme=_FINE),
            "plain": bootstrap(200, scheme=_FINE),
            "guided": guided(200, scheme=_FINE),
        },
        replicates=10,
        weighting="likelihood",
    ),
    StateStudy(
        name="sharp-measurement",
        summary="A sensor 200 times finer than the process noise, which the optimal proposal takes in its stride.",
        system=lambda: DiscreteLinear(**_FIRST_ORDER, process_noise=2.0, measurement_noise=0.01),
        excitation=lambda times, key: host_generator(key).normal(size=len(times)),
        hold="zero",
        dt=1.0,
        duration=100,
        oversampling=1,
        outputs={"y": ""},
        unknowns={},
        quantities={"x": np.ones(1)},
        filter=optimal(100),
        alternatives={"plain": bootstrap(100), "kalman": kalman()},
    ),
]
