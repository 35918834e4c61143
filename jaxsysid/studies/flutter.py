"""Two modes of a wing on the way to flutter, from four accelerometers and no measured force."""

from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.estimation.modal.modes import modes
from jaxsysid.estimation.modal.streaming import ModalTracker
from jaxsysid.estimation.results.track import Track
from jaxsysid.estimation.tracking.track import track
from jaxsysid.models import ContinuousModel
from jaxsysid.numerics.factors import product
from jaxsysid.studies.study import Case, Paths, Study

REST, APPROACH = 60.0, 200.0
# Bending and torsion, at two stations on the leading and the trailing edge. Their MAC is 0.05.
SHAPES = np.array([[0.5, 0.6], [0.4, -0.3], [1.0, 1.0], [0.8, -0.7]])
_BAND = 2.0, 10.0


class _Mode(eqx.Module):
    frequency: Any
    damping_ratio: Any


class _Wing(ContinuousModel):
    """Two real modes in continuous time, each under its own white force: no kin of the trackers' model."""

    mode1: _Mode
    mode2: _Mode
    gust: Any = 1.0

    state_size, input_size = 4, 0

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        radians = 2 * np.pi * jnp.array([self.mode1.frequency, self.mode2.frequency])
        ratios = jnp.array([self.mode1.damping_ratio, self.mode2.damping_ratio])
        return jnp.concatenate([x[2:], -radians * (radians * x[:2] + 2 * ratios * x[2:])])

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        return 0.05 * self.gust * jnp.eye(4)[:, 2:]

    def observe(self, t: Array, x: Array, u: Array) -> Array:
        return product(SHAPES, self.drift(t, x, u)[2:])


def approach(times: np.ndarray, key: PRNGKeyArray, final_damping: float = 0.002) -> Paths:
    """The gusts treble and then die down, which hides the growth of the response near the end."""
    share = np.clip((times - REST) / APPROACH, 0, 1)
    return {
        "mode1.frequency": 4 + 0.85 * share,
        "mode1.damping_ratio": np.full(len(times), 0.03),
        "mode2.frequency": 6 - 0.85 * share,
        "mode2.damping_ratio": 0.03 + (final_damping - 0.03) * share,
        "gust": 3 ** np.sin(np.pi * share) ** 2,
    }


@dataclass(frozen=True, kw_only=True)
class FlutterStudy(Study):
    tracker: ModalTracker

    def case(self, seed: int = 0) -> Case:
        case = super().case(seed)
        paths = {name: path for name, path in case.paths.items() if name != "gust"}
        return replace(case, paths=paths, truth={name: float(path[-1]) for name, path in paths.items()})

    def solve(self, case: Case, seed: int = 0, *, progress: bool | None = None) -> Track:
        split = round(REST / self.dt)
        found = modes(case.record[:split], band=_BAND)
        return track(found, case.record[split:], method=self.tracker, key=jax.random.key(seed), progress=progress)


STUDIES = [
    FlutterStudy(
        name="flutter",
        summary="Two modes whose frequencies approach while one loses its damping, from the response alone.",
        system=lambda: _Wing(_Mode(4.0, 0.03), _Mode(6.0, 0.03)),
        excitation=lambda times, key: np.zeros((len(times), 0)),
        paths=approach,
        noise_share=0.1,
        dt=0.02,
        duration=REST + APPROACH,
        outputs=dict.fromkeys(("inner leading", "inner trailing", "outer leading", "outer trailing"), "m/s²"),
        unknowns={},
        filter=None,
        tracker=ModalTracker(),
    )
]
