"""Studies in which nobody measured the input. The estimator gets the sensors' record and the ranges, and no more."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsysid.estimation.reconstruct import reconstruct
from jaxsysid.estimation.results.reconstruction import Reconstruction
from jaxsysid.models import Model, Unmeasured, chain, shear_building
from jaxsysid.models.elements import Hysteresis
from jaxsysid.models.sensors import Acceleration, Drift
from jaxsysid.records.excitation import band_limited_noise, harmonic
from jaxsysid.records.record import Record
from jaxsysid.studies.study import Case, Study


@dataclass(frozen=True, kw_only=True)
class HiddenStudy(Study):
    """A case's `paths` hold the true input, and the true extension of the first link."""

    unmeasured: dict[str, Unmeasured]
    first_point: str

    @property
    def is_constant(self) -> bool:
        return False

    def case(self, seed: int = 0) -> Case:
        case = super().case(seed)
        labels: dict[str, Any] = {"output_names": list(self.outputs), "output_units": list(self.outputs.values())}
        paths = dict(zip(self.unmeasured, case.record.inputs.T, strict=True)) | {"stretch": case.states[:, 0]}
        with jax.enable_x64(True):
            model = self.system().replace({name: low for name, (low, _) in self.unknowns.items()})
        return replace(case, model=model, record=Record(outputs=case.record.outputs, dt=self.dt, **labels), paths=paths)

    def solve(self, case: Case, seed: int = 0, *, progress: bool | None = None) -> Reconstruction:
        virtual, options = {"stretch": Drift("ground", self.first_point)}, {"key": jax.random.key(seed)}
        return reconstruct(
            case.model,
            case.record,
            case.unknowns,
            unmeasured=self.unmeasured,
            virtual=virtual,
            progress=progress,
            **options,
        )


def chain_study(name: str, summary: str, excitation: Callable[..., Any], sensed: Sequence[int] = (1, 4)) -> HiddenStudy:
    sensors = [Acceleration(f"mass{number}") for number in sensed]
    return HiddenStudy(
        name=name,
        summary=summary,
        system=lambda: chain([2, 1.5, 1.5, 1], [4000, 3000, 3500, 2500], 4.0, sensors, forces="mass2"),
        excitation=excitation,
        dt=0.01,
        duration=30,
        outputs={f"mass{number}": "m/s²" for number in sensed},
        noise_share=0.03,
        unknowns={f"link{number}.stiffness": (500, 10_000) for number in (1, 2, 3, 4)},
        filter=None,
        unmeasured={"push": Unmeasured(at="mass2")},
        first_point="mass1",
    )


def _blow(times: np.ndarray, key: Any) -> np.ndarray:
    """Of 200 N and 60 ms."""
    phase = (times - 1 - float(jax.random.uniform(key))) / 0.06
    return 200 * np.cos(np.pi * phase) ** 2 * (np.abs(phase) < 0.5)


def _tone(times: np.ndarray, key: Any) -> np.ndarray:
    hertz, turns = np.asarray(jax.random.uniform(key, (2,))).tolist()
    return harmonic(times, amplitude=10, frequency=4 + 2 * hertz, phase=2 * np.pi * turns)


def _quake(times: np.ndarray, key: Any) -> np.ndarray:
    return band_limited_noise(times, band=(0.5, 8), rms=2.0, key=key) * times / 4 * np.exp(1 - times / 4)


def _building() -> Model:
    loop = {"yielding": Hysteresis("ground", "floor1", alpha=3e5, beta=50, gamma=50)}
    sensors = [Acceleration(f"floor{number}") for number in (1, 2, 3)]
    return shear_building([1000, 1000, 800], [2e5, 4e5, 3e5], 1500.0, sensors, elements=loop)


STUDIES = [
    chain_study(
        "unmeasured-force",
        "A random force on a chain of four masses, and its stiffnesses, from two accelerometers.",
        lambda times, key: band_limited_noise(times, band=(1.5, 12), rms=10, key=key),
    ),
    replace(chain_study("unmeasured-blow", "The same for a hammer's blow.", _blow), duration=8),
    replace(chain_study("unmeasured-tone", "The same for a harmonic force.", _tone), duration=8),
    HiddenStudy(
        name="unmeasured-ground",
        summary="The ground's motion under a building whose first storey yields, from the floors alone.",
        system=_building,
        excitation=_quake,
        dt=0.02,
        duration=15,
        outputs={f"floor{number}": "m/s²" for number in (1, 2, 3)},
        noise_share=0.03,
        unknowns={"storey2.stiffness": (1e5, 1e6), "storey3.stiffness": (1e5, 1e6)},
        filter=None,
        unmeasured={"ground": Unmeasured(base=True)},
        first_point="floor1",
    ),
]
