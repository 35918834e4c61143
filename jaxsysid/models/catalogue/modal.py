"""A linear structure in modal form, driven by a force that is not measured.

Each mode has one complex state, `x⁺ = λ x + σ w`, and the outputs are `y = 2 Re(Ψ x) + ν v`. The state vector is
the real parts and then the imaginary parts.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxsysid._messages import unknown_name
from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import DiscreteModel, Input, State, Time
from jaxsysid.models.core.built_in import set_fields
from jaxsysid.models.core.checks import check_scalar, check_sign
from jaxsysid.models.structures.layout import MOTIONS
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.trees import as_numbers
from jaxsysid.records.record import Record


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """A square factor of a covariance that may be singular."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    scale = np.where(sd > 0, sd, 1)
    strengths, directions = np.linalg.eigh(covariance / np.outer(scale, scale))
    return sd[:, None] * directions * np.sqrt(np.maximum(strengths, 0))


def _square(name: str, value: Any, size: int | None = None) -> np.ndarray:
    matrix = as_numbers(name, value.toarray() if hasattr(value, "toarray") else value)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or size not in (None, len(matrix)):
        raise ValueError(f"{name} must be a square matrix{f' of size {size}' * bool(size)}; received {matrix.shape}.")
    return matrix


class Modal(DiscreteModel):
    """Modes with fixed, complex shapes. `sid.modes(record).model()` and `Modal.from_matrices` build one.

    Args:
        frequency: Each mode's natural frequency, in Hz; not the damped one.
        damping_ratio: One for each mode. A negative one is unstable.
        shapes: Complex, with a row for each sensor and a column for each mode.
        dt: The sample interval, which the record must have too.
        process_noise: σ, a factor on the excitation.
        force_covariance: Q, of a white force at the sensors, so that w has the covariance `dt Ψ* Q Ψ`. The
            identity by default.
        excitation: In place of that, any factor of w's covariance, with a row for each state.
        sensor_scales: Each sensor's noise is `measurement_noise` times this.

    The other arguments are those of `Model`.
    """

    frequency: Any
    damping_ratio: Any
    process_noise: Any
    _outputs: Float[Any, "outputs states"]
    _excitation: Float[Any, "states noises"]
    _sensor_scales: Float[Any, " outputs"]
    dt: float = eqx.field(static=True)

    input_size = 0

    def __init__(
        self,
        frequency: Any,
        damping_ratio: Any,
        shapes: Any,
        *,
        dt: float,
        process_noise: Any = None,
        force_covariance: Any = None,
        excitation: Any = None,
        sensor_scales: Any = 1.0,
        **common: Any,
    ) -> None:
        frequency, shapes = as_numbers("frequency", frequency), np.asarray(shapes, complex)
        if frequency.ndim != 1 or shapes.ndim != 2 or shapes.shape[1] != len(frequency) or not shapes.size:
            raise ValueError(
                f"shapes must have a column for each frequency; received {shapes.shape} and {frequency.shape}."
            )
        if np.shape(damping_ratio) != frequency.shape or not 0 < dt < np.inf:
            raise ValueError("Give one damping_ratio for each frequency, and a dt above zero.")
        parts = np.hstack([shapes.real, -shapes.imag])
        if excitation is None:
            force = np.eye(len(shapes)) if force_covariance is None else force_covariance
            excitation = np.sqrt(dt) * parts.T @ covariance_root(_square("force_covariance", force, len(shapes)))
        elif force_covariance is not None or np.ndim(excitation) != 2 or len(excitation) != 2 * len(frequency):
            raise ValueError(f"excitation replaces force_covariance, and needs {2 * len(frequency)} rows.")
        self._outputs, self._excitation, self.dt = 2 * parts, as_numbers("excitation", excitation), float(dt)
        self._sensor_scales = as_numbers("sensor_scales", sensor_scales) * np.ones(len(shapes))
        set_fields(self, common, frequency=frequency, damping_ratio=damping_ratio, process_noise=process_noise)

    @classmethod
    def from_matrices(
        cls,
        mass: Any,
        damping: Any,
        stiffness: Any,
        *,
        dt: float,
        sensors: Any = None,
        measures: str = "displacement",
        modes: int | None = None,
        force_covariance: Any = None,
        **rest: Any,
    ) -> "Modal":
        """The exact samples of `M x'' + C x' + K x = σ ζ`, for any damping that leaves every mode oscillating.

        Args:
            sensors: The rows that are measured, or a matrix from all rows to the outputs; all by default.
            measures: `"displacement"`, `"velocity"` or `"acceleration"`. The white force itself is not in the last.
            modes: How many of the lowest to keep; all by default.
            force_covariance: The intensity of ζ, over all rows; the identity by default.
        """
        mass = _square("mass", mass)
        size = len(mass)
        if measures not in MOTIONS:
            raise unknown_name("quantity", measures, MOTIONS)
        restoring = np.hstack([_square("stiffness", stiffness, size), _square("damping", damping, size)])
        poles, vectors = np.linalg.eig(np.vstack([np.eye(2 * size)[size:], -np.linalg.solve(mass, restoring)]))
        kept = [index for index in np.argsort(np.abs(poles)) if np.imag(poles[index]) > 0][:modes]
        if len(kept) != (modes or size):
            raise ValueError(
                f"Only {len(kept)} of the modes oscillate; the others are rigid or overdamped. Give modes=."
            )
        picker = np.eye(size) if sensors is None else np.eye(size)[sensors] if np.ndim(sensors) == 1 else sensors
        force = np.eye(size) if force_covariance is None else _square("force_covariance", force_covariance, size)
        kicks, poles = np.linalg.inv(vectors)[kept, size:] @ np.linalg.inv(mass), poles[kept]

        def integrated(others: np.ndarray, other_poles: np.ndarray) -> np.ndarray:
            sums = poles[:, None] + other_poles
            return (
                kicks @ force @ others.T * np.where(sums == 0, dt, np.expm1(sums * dt) / np.where(sums == 0, 1, sums))
            )

        proper, pseudo = integrated(kicks.conj(), poles.conj()), integrated(kicks, poles)
        covariance = np.block(
            [[np.real(proper + pseudo), np.imag(pseudo - proper)], [np.imag(proper + pseudo), np.real(proper - pseudo)]]
        )
        shapes = as_numbers("sensors", picker) @ vectors[:size, kept] * poles ** MOTIONS.index(measures)
        ratios, excitation = -np.real(poles) / np.abs(poles), covariance_root(covariance / 2)
        return cls(np.abs(poles) / (2 * np.pi), ratios, shapes, dt=dt, excitation=excitation, **rest)

    @property
    def state_size(self) -> int:
        return self._outputs.shape[-1]

    @property
    def noise_size(self) -> int:
        return self._excitation.shape[-1]

    @property
    def shapes(self) -> np.ndarray:
        real, negated = np.split(np.asarray(self._outputs) / 2, 2, axis=1)
        return real - 1j * negated

    def transition(self, t: Time, x: State, u: Input, w: Float[Array, " noises"]) -> State:
        angle, (real, imaginary) = 2 * np.pi * self.dt * self.frequency, jnp.split(x, 2)
        # A stray particle may be overdamped; it must stay finite.
        turn, size = (
            angle * jnp.sqrt(jnp.maximum(1 - self.damping_ratio**2, 1e-6)),
            jnp.exp(-angle * self.damping_ratio),
        )
        cosine, sine = size * jnp.cos(turn), size * jnp.sin(turn)
        turned = jnp.concatenate([cosine * real - sine * imaginary, sine * real + cosine * imaginary])
        return turned if self.process_noise is None else turned + self.process_noise * product(self._excitation, w)

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return product(self._outputs, x)

    def measurement_sd(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return super().measurement_sd(t, x, u) * self._sensor_scales

    def _rotation(self) -> np.ndarray:
        """The state matrix."""
        ratios = np.asarray(self.damping_ratio, float)
        poles = np.exp(2 * np.pi * self.dt * np.asarray(self.frequency) * (-ratios + 1j * np.sqrt(1 - ratios**2)))
        real, imaginary = np.diag(np.real(poles)), np.diag(np.imag(poles))
        return np.block([[real, -imaginary], [imaginary, real]])

    def _stationary(self) -> "Modal":
        """Started in steady vibration, unless it has a start of its own."""
        if self.initial_sd is not None or self.process_noise is None:
            return self
        damped = self.replace({"damping_ratio": np.maximum(self.damping_ratio, 1e-3)})
        kicks = np.asarray(self.process_noise * self._excitation)
        return self.replace(
            {"initial_sd": covariance_root(scipy.linalg.solve_discrete_lyapunov(damped._rotation(), kicks @ kicks.T))}
        )

    def _lacks_measurement_noise(self) -> bool:
        return self.measurement_noise is None

    def _check_values(self) -> None:
        check_sign("frequency", self.frequency, zero_allowed=False)
        check_sign("process_noise", self.process_noise, zero_allowed=True)
        check_scalar("process_noise", self.process_noise)
        if not is_traced(self.damping_ratio) and np.any(np.abs(self.damping_ratio) >= 1):
            raise ValueError(f"damping_ratio is a fraction under 1, and no percentage; received {self.damping_ratio}.")

    def _check_record(self, record: Record) -> None:
        if not is_traced(record) and len(record) > 1 and np.abs(record._steps / self.dt - 1).max() > 1e-4:
            raise ValueError(
                f"The modal model has dt = {self.dt:g} s, and the record must too; it has {record.dt:g} s."
            )
