"""One small problem for every named filter, and the numbers that each gives on it with one key.

`python -m tests.filters.fixed_key` stores them again. Do so only if they were meant to move, and then run the long
test in `test_invariances.py`, which certifies them.
"""

import json
from pathlib import Path

import jax
import numpy as np

import jaxsysid as sid
from jaxsysid.filters.named import BY_NAME

STORED = Path(__file__).with_suffix(".json")
# The length is padded to 96. Under 16 particles the look-ahead filter would run no pilot.
LENGTH, PARTICLES, MISSING = 70, 64, 30
DT, DAMPING, STIFFNESS, CUBIC, PROCESS_NOISE, SENSOR_NOISE = 1 / 128, 1.0, 158.0, 3.45e5, 0.5, 0.1
START_SD = np.array([0.002, 0.05])
_SUBSTEPS = 8


def force(time):
    return 10 * np.cos(10 * time)


def moved(states, time, cubic, rng):
    """Over one sample, by Heun's method in NumPy. The rows are the displacement and the velocity."""

    def rate(x, t):
        return np.stack([x[1], force(t) - DAMPING * x[1] - STIFFNESS * x[0] - cubic * x[0] * x[0] * x[0]])

    step = DT / _SUBSTEPS
    for now in time + step * np.arange(_SUBSTEPS):
        kick = np.outer([0, PROCESS_NOISE * np.sqrt(step)], rng.normal(size=states.shape[1]))
        first = rate(states, now)
        states = states + step / 2 * (first + rate(states + step * first + kick, now + step)) + kick
    return states


def cubic_for(name):
    return 0.0 if name == "kalman" else CUBIC


def record_for(name):
    rng, times, outputs = np.random.default_rng(0), DT * np.arange(LENGTH), []
    state = START_SD[:, None] * rng.normal(size=(2, 1))
    for time in times:
        outputs.append(state[1, 0] + SENSOR_NOISE * rng.normal())
        state = moved(state, time, cubic_for(name), rng)
    outputs[MISSING] = np.nan
    return sid.Record(force(times), outputs, dt=DT)


def model_for(name):
    noises = {"process_noise": PROCESS_NOISE, "measurement_noise": SENSOR_NOISE}
    start = {"initial_state": [0, 0], "initial_sd": START_SD}
    return sid.models.Duffing(1.0, DAMPING, STIFFNESS, cubic=cubic_for(name), measures="velocity", **noises, **start)


def named(name):
    """With its default scheme: Runge-Kutta cannot take the step of no length that lies between two added samples."""
    if not hasattr(BY_NAME[name]().predict, "particles"):
        return BY_NAME[name]()
    return BY_NAME[name](PARTICLES, ["spring"]) if name == "rao_blackwellised" else BY_NAME[name](PARTICLES)


def numbers(run):
    return {
        "log_likelihood": float(run.log_likelihood),
        "last_mean": np.asarray(run.mean[-1]).tolist(),
        "last_sd": np.sqrt(np.diagonal(run.covariance[-1])).tolist(),
    }


def run_of(name, key=0):
    return sid.run(named(name), model_for(name), record_for(name), key=jax.random.key(key))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    STORED.write_text(json.dumps({name: numbers(run_of(name)) for name in BY_NAME}, indent=1) + "\n", "utf-8")
