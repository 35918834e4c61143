"""A study simulates records of a known system, and identifies them without sight of the truth."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.estimation.identify import identify
from jaxsysid.estimation.methods.base import Method
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.results.track import Track
from jaxsysid.estimation.tracking.track import track
from jaxsysid.filters.filter import Filter
from jaxsysid.models import ContinuousModel, Model, Walk
from jaxsysid.records.hold import Hold
from jaxsysid.records.record import Record
from jaxsysid.schemes import Heun
from jaxsysid.schemes.simulation import simulate

# Records come from another scheme than any filter's, in much finer steps, under a finely sampled input.
_TRUE_SCHEME = Heun(substeps=16)

Paths = dict[str, np.ndarray]


@dataclass(frozen=True)
class Case:
    """One simulated record, and what an engineer would know about it."""

    model: Model
    """With each unknown at the low end of its range, or the start of its walk."""
    record: Record
    unknowns: dict[str, Any]
    truth: dict[str, float]
    """At the last sample."""
    paths: Paths
    """The truth at every sample, for parameters that change."""
    states: np.ndarray
    """The true motion."""
    _system: Model | None = field(default=None, repr=False)
    """With its true values, for the yardstick that `solve` is judged by. `solve` never looks at it."""


class _Scheduled(ContinuousModel):
    """A model whose named parameters follow further inputs."""

    base: Any
    names: tuple[str, ...] = eqx.field(static=True)

    @property
    def state_size(self) -> int:
        return self.base.state_size

    @property
    def input_size(self) -> int:
        return self.base.input_size + len(self.names)

    def _at(self, method: str, t: Array, x: Array, u: Array) -> Array:
        count = self.base.input_size
        return getattr(self.base.replace(dict(zip(self.names, u[count:], strict=True))), method)(t, x, u[:count])

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        return self._at("drift", t, x, u)

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        return self._at("diffusion", t, x, u)

    def observe(self, t: Array, x: Array, u: Array) -> Array:
        return self._at("observe", t, x, u)

    def measurement_sd(self, t: Array, x: Array, u: Array) -> Array:
        return self._at("measurement_sd", t, x, u)


@dataclass(frozen=True, kw_only=True)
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
    unknowns: dict[str, Any]
    filter: Filter | None
    alternatives: dict[str, Filter] = field(default_factory=dict)
    """Other filters that the benchmark can run in its place."""
    method: Method | str = "bank"
    hold: Hold = "cubic"
    input_unit: str = ""
    noise_share: float | None = None
    """The measurement noise as a share of each output's RMS, in place of the system's own."""
    paths: Callable[[np.ndarray, PRNGKeyArray], Paths] | None = None
    """From the sample times and a key to parameters that change. With it, the study tracks; it starts at rest."""
    changes: int = 3
    sufficient_error: float = 0.0
    """Accepted and ignored: one rule judges every study."""
    noise_guess: float | None = None
    """For a filter that learns the measurement noise: its first guess, as a share of each measured RMS."""
    by_peaks: bool = False
    """Take `noise_share` of each output's peak, and scale the process noise by the first input's peak."""
    oversampling: int = 4
    replicates: int = 1
    """Of a particle filter that tracks."""
    allowed_ratio: float = 1.3
    """Accepted and ignored, like `sufficient_error`."""

    @property
    def is_constant(self) -> bool:
        """Whether it seeks parameters that do not change, and so is judged against maximum likelihood."""
        return bool(self.unknowns) and not self.paths

    def case(self, seed: int = 0) -> Case:
        """Simulate one record."""
        check_count("seed", seed, 0)
        with jax.enable_x64(True):
            system, key, stride = self.system(), jax.random.key(seed), self.oversampling
            (input_key, noise_key), path_key = jax.random.split(key), jax.random.fold_in(key, 2)
            times = np.arange(round(self.duration / self.dt) * stride + 1) * (self.dt / stride)
            coarse, held = times[::stride], np.arange(len(times)) // stride
            inputs = (
                self.excitation(coarse, input_key)[held] if self.hold == "zero" else self.excitation(times, input_key)
            )
            if self.by_peaks:
                system = system.replace({"process_noise": system.parameters()["process_noise"] * np.abs(inputs).max()})
            paths = self.paths(coarse, path_key) if self.paths else {}
            fine = Record(
                np.column_stack([inputs, *(path[held] for path in paths.values())]), dt=times[1], hold=self.hold
            )
            true_system = system.replace({"measurement_noise": 1.0}) if self.noise_share else system
            true_system = _Scheduled(true_system, tuple(paths)) if paths else true_system
            simulation = simulate(true_system, fine, key=noise_key, scheme=_TRUE_SCHEME)
        clean, measured, states = (
            np.asarray(values)[::stride]
            for values in (simulation.outputs, simulation.record.outputs, simulation.states)
        )
        known: dict[str, Any] = {name: u.start if isinstance(u, Walk) else u[0] for name, u in self.unknowns.items()}
        if self.noise_share:
            size = np.abs(clean).max(axis=0) if self.by_peaks else np.sqrt(np.mean(clean**2, axis=0))
            known["measurement_noise"] = self.noise_share * size
            measured = clean + known["measurement_noise"] * (measured - clean)
        if self.noise_guess:
            known["measurement_noise"] = self.noise_guess * np.sqrt(np.mean(measured**2, axis=0))
        labels = {"output_names": list(self.outputs), "output_units": list(self.outputs.values())}
        labels["input_units"] = [self.input_unit] * system.input_size
        record = Record(inputs[::stride], measured, dt=self.dt, hold=self.hold, **labels)  # pyright: ignore[reportArgumentType]
        truth = {name: float(paths[name][-1] if name in paths else system.parameters()[name]) for name in self.unknowns}
        model = system.replace(known)
        return Case(
            model, record, self.unknowns, truth, paths, states, model.replace(truth) if self.is_constant else None
        )

    def solve(self, case: Case, seed: int = 0, *, progress: bool | None = None) -> Result | Track:
        options: dict[str, Any] = {"filter": self.filter, "key": jax.random.key(seed), "progress": progress}
        if self.paths:
            model, walks = case.model, dict(case.unknowns)
            if self.noise_guess and self.filter and self.filter._is_random:
                # Particles learn the noise levels as states. The guess may be out by a factor of several.
                guesses = enumerate(np.atleast_1d(model.measurement_noise).tolist())
                drift = next(iter(walks.values())).intensity
                walks |= {f"measurement_noise[{index}]": Walk(guess, 1.0, drift, log=True) for index, guess in guesses}
            return track(model, case.record, walks, changes=self.changes, replicates=self.replicates, **options)
        return identify(case.model, case.record, case.unknowns, method=self.method, **options)
