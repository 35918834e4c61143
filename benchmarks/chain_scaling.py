"""How the cost of a step and the compile time grow with the length of a chain. Run it with nothing else running.

A bank of bootstrap filters in float64, with one Runge-Kutta step a sample and process noise on every mass.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from timing import race

import jaxsysid as sid

FILTERS, PARTICLES, STEPS = 2, 256, 300
LENGTHS = (10, 20, 50, 100)


def bank(masses: int) -> Callable[[], Any]:
    sensors = [sid.models.sensors.Velocity(f"mass{masses}")]
    model = sid.models.chain(
        [100.0] * masses, 3e4, 100.0, sensors, base="acceleration", process_noise=1.0, measurement_noise=0.01
    )
    record = sid.Record(np.sin(14 * 0.005 * np.arange(STEPS)), dt=0.005)
    record = sid.simulate(model, record, key=jax.random.key(0)).record
    filter, candidates = (
        sid.filters.bootstrap(PARTICLES, scheme=sid.schemes.RungeKutta(1)),
        {"link1.stiffness": [3e4] * FILTERS},
    )
    return lambda: sid.run_bank(filter, model, candidates, record, key=jax.random.key(1), keep=()).log_likelihood


def main() -> None:
    timings = race({str(masses): partial(bank, masses) for masses in LENGTHS}, 64, 5)
    shortest = timings[str(LENGTHS[0])].seconds
    print("| masses | ns a particle-step | over the shortest chain | compile (s) |\n| --- | --- | --- | --- |")
    for masses, (seconds, first_call, _) in timings.items():
        each = 1e9 * seconds / (FILTERS * PARTICLES * STEPS)
        print(f"| {masses} | {each:.0f} | {seconds / shortest:.1f} | {first_call - seconds:.1f} |")


if __name__ == "__main__":
    main()
