"""How the time grows with the filters, the particles, the samples and the states, in float32."""

from functools import partial

import jax
import numpy as np

import jaxsysid as sid
from benchmarks.speed import workload
from benchmarks.speed.timing import Call, Rows, race
from benchmarks.speed.workload import FILTERS, PARTICLES, STEPS

REFERENCE = (FILTERS, PARTICLES, STEPS)
SWEEPS = {
    "filters": [(count, PARTICLES, STEPS) for count in (1, 10, 100, 1024)],
    "particles": [(1, count, STEPS) for count in (128, 1024, 10_000, 100_000, 10**6)],
    "samples": [(2, PARTICLES, count) for count in (200, 2000, 20_000)],
}


def sizes(quick: bool) -> Rows:
    """Bootstrap filters. The reference bank runs in the same race, as the measure."""
    sweeps = {name: sweep[: 2 if quick else None] for name, sweep in SWEEPS.items()}
    shapes = dict.fromkeys([REFERENCE, *(shape for sweep in sweeps.values() for shape in sweep)])
    banks = {one: partial(workload.bank, "bootstrap", workload.cubics(one[0]), *one[1:], keep=()) for one in shapes}
    timings = race(banks, 32, 3)
    rates = {shape: np.prod(shape, dtype=float) / timing.seconds / 1e6 for shape, timing in timings.items()}
    for axis, (name, sweep) in enumerate(sweeps.items()):
        for before, shape in zip([None, *sweep], sweep, strict=False):
            yield {
                "varied": name,
                "count": shape[axis],
                "million steps/s": rates[shape],
                "over the reference bank": rates[shape] / rates[REFERENCE],
                "time for ten times the work": before and 10 * rates[before] / rates[shape],
                "peak (MB)": timings[shape].peak_mb,
            }


def _chain(name: str, states: int, filters: int, steps: int) -> Call:
    masses, scheme = states // 2, sid.schemes.RungeKutta(1)
    sensors = [sid.models.sensors.Velocity(f"mass{masses}")]
    model = sid.models.chain(
        [100.0] * masses, 3e4, 100.0, sensors, base="acceleration", process_noise=1.0, measurement_noise=0.01
    )
    record = sid.Record(np.sin(14 * 0.005 * np.arange(steps)), np.zeros(steps), dt=0.005)
    filter, candidates = getattr(sid.filters, name)(scheme=scheme), {"link1.stiffness": [3e4] * filters}
    return lambda: sid.run_bank(filter, model, candidates, record, key=jax.random.key(1), keep=()).log_likelihood


def states(quick: bool) -> Rows:
    """Chains of masses, with one Runge-Kutta step a sample and process noise on every mass."""
    for name, filters, particles in (("bootstrap", 4, PARTICLES), ("extended", 64, 1)):
        counts = (2, 10) if quick else (2, 10, 20, 40)
        for count, timing in race({n: partial(_chain, name, n, filters, STEPS) for n in counts}, 32, 3).items():
            yield {
                "filter": name,
                "states": count,
                "million steps/s": filters * particles * STEPS / timing.seconds / 1e6,
                "compile (s)": timing.compiling,
                "peak (MB)": timing.peak_mb,
            }
