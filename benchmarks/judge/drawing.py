"""Records that are drawn at random and simulated in NumPy: the structure, its law, the test, the noises and a flaw.

The estimator is told the masses, the form of the model, and ranges that reach 1.5 to 6 times either side of the truth.
A quarter of the models lack the law that the structure has.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

import jaxsysid as sid
from jaxsysid.models import Model, elements, sensors

DT, SAMPLES, _RUN_IN, _TICKS = 0.01, 1200, 100, 8
_MOTIONS = ("displacement", "velocity", "acceleration")
FLAWS = {
    "offset": {"offset", "input_offset"},
    "drift": {"offset", "drift", "input_offset", "input_drift"},
    "tone": {"tone"},
    "delay": {"delay"},
    "sign": {"sign", "input_sign"},
    "coloured_noise": {"coloured_noise"},
    "spikes": {"spikes"},
}
"""Each with the repairs that are right for it."""
# Of the stretch and its rate, each over its RMS in the structure without the law.
_LAWS: dict[str, Callable[[float, float], float]] = {
    "cubic": lambda stretch, rate: stretch**3,
    "quadratic": lambda stretch, rate: stretch**2,
    "drag": lambda stretch, rate: rate * abs(rate),
    "friction": lambda stretch, rate: np.tanh(rate / _CREEP),
}
_CREEP = 0.1
# The law's force at those sizes, over the spring's.
_STRENGTHS = {"cubic": (0.005, 1.0), "quadratic": (0.02, 0.08), "drag": (0.02, 0.2), "friction": (0.02, 0.15)}


class Drawn(NamedTuple):
    model: Model
    record: sid.Record
    unknowns: dict[str, tuple[float, float]]
    truth: dict[str, float]
    flaw: str | None
    lacks: str | None
    """The law that the model lacks."""
    words: str


class _Rig(NamedTuple):
    """A chain of unit masses, with the force on the last and the law on the first link."""

    stiffness: np.ndarray
    damping: np.ndarray
    force: np.ndarray
    """At every half tick."""
    kicks: np.ndarray
    """The random force, at every tick."""
    gains: tuple[float, float] | None
    """Of a controller that reads the last mass's displacement, and holds its force over a sample."""


def _between(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _simulated(rig: _Rig, law: Callable[[float, float], float], noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The force at each sample, and the motions at each tick. `noise` is what the controller's sensor adds."""
    size, step = len(rig.stiffness), DT / _TICKS
    links = np.eye(size) - np.eye(size, k=-1)
    springs, dampers = (links.T * values @ links for values in (rig.stiffness, rig.damping))
    matrix = np.block([[np.zeros((size, size)), np.eye(size)], [-springs, -dampers]])

    def rate(x: np.ndarray, force: float) -> np.ndarray:
        found = matrix @ x
        found[-1] += force
        found[size] -= law(x[0], x[size])
        return found

    x, last, forces, motions = np.zeros(2 * size), 0.0, [], []
    for tick, kick in enumerate(rig.kicks):
        if not tick % _TICKS:
            forces.append(rig.force[2 * tick])
            if rig.gains:
                seen = x[size - 1] + noise[tick // _TICKS]
                forces[-1] -= rig.gains[0] * seen + rig.gains[1] * (seen - last) / DT
                last = seen
        now, middle, end = [forces[-1]] * 3 if rig.gains else rig.force[2 * tick : 2 * tick + 3]
        motions.append([*x, *rate(x, now)[size:]])
        first = rate(x, now + kick)
        second = rate(x + step / 2 * first, middle + kick)
        third = rate(x + step / 2 * second, middle + kick)
        x = x + step / 6 * (first + 2 * second + 2 * third + rate(x + step * third, end + kick))
    return np.array(forces), np.reshape(motions, (-1, 3, size))


def _force(rng: np.random.Generator, hertz: float) -> tuple[str, np.ndarray]:
    times = DT / _TICKS / 2 * np.arange(2 * _TICKS * (SAMPLES + _RUN_IN) + 1)
    if rng.uniform() < 0.25:
        return "sweep", np.sqrt(2) * np.sin(2 * np.pi * hertz * times * (0.4 + times / times[-1]))
    tones, phases = rng.uniform(0.2, 2.6, 60) * hertz, rng.uniform(size=60)
    return "noise", np.sin(2 * np.pi * (np.outer(times, tones) + phases)).sum(axis=1) / np.sqrt(30)


def _added(flaw: str | None, rng: np.random.Generator, noise: float) -> np.ndarray:
    """In the channel's sd."""
    rows, sign = np.arange(SAMPLES), rng.choice([-1, 1])
    if flaw in ("offset", "drift"):
        return sign * _between(rng, 0.1, 1) * (rows / SAMPLES if flaw == "drift" else np.ones(SAMPLES))
    if flaw == "tone":
        return _between(rng, 2, 10) * noise * np.cos(2 * np.pi * (rng.uniform(0.12, 0.45) * rows + rng.uniform()))
    if flaw == "coloured_noise":
        pole = rng.uniform(0.85, 0.96)
        return 3 * noise * scipy.signal.lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=SAMPLES))
    return (flaw == "spikes") * (rng.uniform(size=SAMPLES) < 0.01) * sign * rng.uniform(1, 3, SAMPLES)


def _model(size: int, motion: str, law: str | None, creep: float) -> tuple[Model, list[str], str]:
    """With the names of each link's stiffness and damping, and that of the law's strength."""
    if size == 1:
        if law == "friction":
            return sid.models.Coulomb(1.0, smoothing=creep, measures=motion), ["stiffness", "damping"], "friction"
        return sid.models.Duffing(1.0, measures=motion), ["stiffness", "damping"], str(law)
    more = {"joint": elements.PolynomialSpring("ground", "mass1")} if law else {}
    seen = [sensors.Acceleration(f"mass{at}") for at in (1, 2)]
    names = [f"link{at}.{name}" for name in ("stiffness", "damping") for at in (1, 2)]
    return sid.models.chain([1.0, 1.0], 1.0, 1.0, seen, elements=more, forces="mass2"), names, f"joint.{law}"


def drawn(seed: int) -> Drawn:
    rng = np.random.default_rng([seed, 31])
    size, is_lacking = 1 + int(rng.uniform() < 0.2), rng.uniform() < 0.25
    is_closed = size == 1 and rng.uniform() < 0.2
    motion = "acceleration" if size > 1 else "displacement" if is_closed else str(rng.choice(_MOTIONS))
    laws: Any = list(_LAWS) if is_lacking else ["cubic", "cubic", "cubic", None, *(["friction"] if size == 1 else [])]
    law, hertz, noise = rng.choice(laws), _between(rng, 2, 4), _between(rng, 0.005, 0.05)
    stiffness = (2 * np.pi * hertz) ** 2 * (rng.uniform(1, 2, size) if size > 1 else np.ones(1))
    damping = 2 * _between(rng, 0.01, 0.08) * np.sqrt(stiffness)
    (test, force), random_force = _force(rng, hertz), rng.choice([0, 0.02, 0.02, 0.2])
    # Its spectrum is that share of the measured force's.
    kicks = random_force * np.sqrt(_TICKS / DT / (4.8 * hertz)) * rng.normal(size=len(force) // 2)
    gains = (rng.uniform(0.2, 1) * stiffness[0], rng.uniform(0.1, 0.3) * np.sqrt(stiffness[0])) if is_closed else None
    rig, shocks = _Rig(stiffness, damping, force, kicks, gains), rng.normal(size=(SAMPLES + _RUN_IN, size))
    plain = _simulated(rig, lambda stretch, rate: 0.0, 0 * shocks[:, 0])[1].std(axis=0)
    shocks *= noise * plain[_MOTIONS.index(motion)]
    (stretch, rate), share = plain[:2, 0], _between(rng, *_STRENGTHS[law]) if law else 0.0
    # A law that is lacking has to matter.
    share = max(share, 0.03) if is_lacking else share
    strength, shape = share * stiffness[0] * stretch, _LAWS[law or "cubic"]
    forces, motions = _simulated(rig, lambda d, w: strength * shape(d / stretch, w / rate), shocks[:, 0])

    flaws: Any = [flaw for flaw in FLAWS if not (is_closed and flaw == "delay")]
    flaw, channel = None if is_lacking or rng.uniform() < 0.45 else str(rng.choice(flaws)), int(rng.integers(size))
    readings, rows = motions[:, _MOTIONS.index(motion)], _TICKS * (_RUN_IN + np.arange(SAMPLES))
    outputs = readings[rows] + shocks[_RUN_IN:]
    own = readings[rows - (rng.integers(3, 30) if flaw == "delay" else 0), channel]
    own = own + shocks[_RUN_IN:, channel] + own.std() * _added(flaw, rng, noise)
    outputs[:, channel] = -own if flaw == "sign" else own

    model, names, name = _model(size, motion, None if is_lacking else law, _CREEP * rate)
    truth = dict(zip(names, [*stiffness, *damping], strict=True))
    if law and not is_lacking:
        truth[name] = strength / stretch**3 if law == "cubic" else strength
    unknowns = {key: (one / _between(rng, 1.5, 6), one * _between(rng, 1.5, 6)) for key, one in truth.items()}
    record = sid.Record(forces[_RUN_IN:], outputs, dt=DT, hold="zero" if is_closed else "cubic")
    words = (
        f"{size} mass, {motion}, {law} {share:.2g}{' lacking' if is_lacking else ''}, "
        f"{'feedback, ' if is_closed else ''}{test}, random force {random_force}, noise {noise:.2g}, flaw {flaw}"
    )
    return Drawn(model, record, unknowns, truth, flaw, law if is_lacking else None, words)
