"""A study with its true values, noise levels, input and flaws drawn anew, so that no rule can have been set on it."""

import dataclasses
import zlib
from typing import Any, TypeVar

import numpy as np

from jaxsysid.studies.flawed import FlawedStudy, Sizes
from jaxsysid.studies.study import Study

AnyStudy = TypeVar("AnyStudy", bound=Study)

# Each is multiplied by a number between one over this and this, even in its logarithm.
_PARAMETER, _NOISE, _AMPLITUDE, _FREQUENCY, _FLAW = 2.0, 3.0, 2.0, 1.25, 2.0
# The share of a range, in its logarithm, at each end of which no truth lies. An engineer leaves room too.
_MARGIN = 0.1
_DERIVATIVES = {"displacement": 0, "velocity": 1, "acceleration": 2}


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _factor(rng: np.random.Generator, most: float) -> float:
    return _between(rng, 1 / most, most)


def _truth(rng: np.random.Generator, usual: float, low: float, high: float) -> float:
    room = (high / low) ** _MARGIN
    return _between(rng, max(usual / _PARAMETER, low * room), min(usual * _PARAMETER, high / room))


def _sizes(rng: np.random.Generator, noise: float) -> Sizes:
    """A tone and coloured noise keep in step with the sensor's own noise, which has this factor."""
    usual = Sizes()
    return Sizes(
        offset=rng.choice([-1, 1]) * usual.offset * _factor(rng, _FLAW),
        drift=rng.choice([-1, 1]) * usual.drift * _factor(rng, _FLAW),
        coloured_noise=noise * usual.coloured_noise,
        pole=1 - (1 - usual.pole) * _factor(rng, _FLAW),
        tone=noise * usual.tone * _factor(rng, _FLAW),
        cycles=rng.uniform(0.05, 0.45),
        clipping=rng.uniform(1.5, 2.2),
        lag=int(rng.integers(5, 40)),
    )


def varied(study: AnyStudy, seed: int) -> AnyStudy:
    """Its ranges stay. The draws depend on the seed and the study's name alone, and so not on its flaws."""
    rng, system = np.random.default_rng([seed, zlib.crc32(study.name.encode())]), study.system()
    usual = system.parameters()
    values: dict[str, Any] = {name: _truth(rng, float(usual[name]), *span) for name, span in study.unknowns.items()}
    noises = {name: _factor(rng, _NOISE) for name in ("process_noise", "measurement_noise")}
    values |= {name: factor * usual[name] for name, factor in noises.items() if usual[name] is not None}
    amplitude, speed = _factor(rng, _AMPLITUDE), _factor(rng, _FREQUENCY)
    # A base's velocity and acceleration must stay the derivatives of its displacement.
    base = getattr(getattr(system, "_layout", None), "base", ())
    scale = amplitude * (speed ** np.array([_DERIVATIVES[motion] for motion in base]) if len(base) > 1 else 1)
    changes: dict[str, Any] = {
        "system": lambda: system.replace(values),
        "excitation": lambda times, key: scale * study.excitation(speed * times, key),
        "noise_share": study.noise_share and noises["measurement_noise"] * study.noise_share,
    }
    if isinstance(study, FlawedStudy):
        changes["process_noise"] = noises["process_noise"] * study.process_noise
        changes["sizes"] = _sizes(rng, noises["measurement_noise"])
    return dataclasses.replace(study, **changes)
