"""A study simulates records of a known system, and identifies them without sight of the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.estimation.global_iteration import Bank
from jaxsysid.estimation.identify import identify
from jaxsysid.estimation.result import Result
from jaxsysid.filters.filter import Filter
from jaxsysid.models.base import Model
from jaxsysid.records.record import Record
from jaxsysid.schemes import Heun
from jaxsysid.schemes.simulation import simulate

# Records come from another scheme than any filter's, at 64 steps a sample, under a finely sampled input.
_OVERSAMPLING = 4
_TRUE_SCHEME = Heun(substeps=16)


@dataclass(frozen=True)
class Case:
    """One simulated record, and what an engineer would know about it."""

    model: Model
    """With each unknown at the middle of its range."""
    record: Record
    ranges: dict[str, tuple[float, float]]
    truth: dict[str, float]


@dataclass(frozen=True)
class Study:
    """A system, how it is excited and sampled, and the filter that identifies it."""

    name: str
    summary: str
    system: Callable[[], Model]
    excitation: Callable[[np.ndarray, PRNGKeyArray], np.ndarray]
    """From times and a key to the inputs."""
    dt: float
    duration: float
    outputs: dict[str, str]
    """Each output's unit, by name."""
    ranges: dict[str, tuple[float, float]]
    filter: Filter
    method: Bank | str = "bank"
    alternatives: dict[str, Filter] = field(default_factory=dict)
    """Other filters that the benchmark can run in its place."""

    def case(self, seed: int = 0) -> Case:
        check_count("seed", seed, 0)
        with jax.enable_x64(True):
            system, (input_key, noise_key) = self.system(), jax.random.split(jax.random.key(seed))
            times = np.arange(round(self.duration / self.dt) * _OVERSAMPLING + 1) * (self.dt / _OVERSAMPLING)
            fine = Record(self.excitation(times, input_key), dt=self.dt / _OVERSAMPLING)
            measured = np.asarray(simulate(system, fine, key=noise_key, scheme=_TRUE_SCHEME).record.outputs)
        record = Record(
            fine.inputs[::_OVERSAMPLING],
            measured[::_OVERSAMPLING],
            dt=self.dt,
            output_names=list(self.outputs),
            output_units=list(self.outputs.values()),
        )
        truth = {name: float(system.parameters()[name]) for name in self.ranges}
        return Case(
            system.replace({name: np.mean(span) for name, span in self.ranges.items()}), record, self.ranges, truth
        )

    def identify(self, case: Case, seed: int = 0, *, progress: bool = False) -> Result:
        key = jax.random.key(seed)
        return identify(
            case.model, case.record, case.ranges, method=self.method, filter=self.filter, key=key, progress=progress
        )
