"""The modes of a structure, from its own equations linearised about a state."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxsysid.compiler.options import little_work
from jaxsysid.compiler.tracing import is_traced
from jaxsysid.machine.programs import program
from jaxsysid.models.core.linearise import state_matrix
from jaxsysid.numerics.trees import as_numbers, in_working_precision

# Under this share of the highest frequency, a mode is a rigid-body motion and its frequency is rounding.
_RIGID = 1e-7


class Modes(eqx.Module):
    """The undamped normal modes, lowest first."""

    frequencies: Float[np.ndarray, " modes"]
    """In Hz. Zero for a rigid-body mode, and NaN for one that is statically unstable."""
    damping_ratios: Float[np.ndarray, " modes"]
    """From the damping projected on each mode, which is exact if the damping is proportional."""
    shapes: Float[np.ndarray, "points modes"]
    """Each scaled so that its largest entry is one."""
    points: tuple[str, ...] = eqx.field(static=True)
    poles: Complex[np.ndarray, " states"]
    """The eigenvalues of the damped system, in rad/s: exact for any damping."""

    def __repr__(self) -> str:
        rows = zip(self.frequencies, self.damping_ratios, strict=True)
        lines = [f"{number:4}  {hertz:14.6g}  {100 * ratio:11.4g}" for number, (hertz, ratio) in enumerate(rows, 1)]
        return "\n".join(["mode  frequency (Hz)  damping (%)", *lines])


@program
@little_work
def _tangents(structure: Any, state: Array) -> tuple[Array, Array]:
    rates = state_matrix(structure._prepared(), time=jnp.zeros(()), state=state)
    return rates, jax.jacfwd(structure.displacements)(state)


def normal_modes(structure: Any, count: int, state: Any) -> Modes:
    """`count` is the number of coordinates."""
    if is_traced((structure, state)):
        raise ValueError("modes() works outside jit, vmap and grad only.")
    state = np.zeros(structure.state_size) if state is None else as_numbers("state", state)
    if state.shape != (structure.state_size,):
        raise ValueError(f"state must have the shape ({structure.state_size},); received {state.shape}.")
    with jax.enable_x64(True):
        rates, at_points = map(np.asarray, _tangents(*in_working_precision((structure, state))))
    position, velocity = slice(count), slice(count, 2 * count)
    # An element's state that follows the velocity, as a hysteretic force does, acts as a spring.
    stiffness = -rates[velocity, position] - rates[velocity, 2 * count :] @ rates[2 * count :, velocity]
    squares, vectors = np.linalg.eig(stiffness)
    order = np.argsort(np.real(squares))
    squares, vectors = np.real(squares[order]), vectors[:, order]
    squares[np.abs(squares) < _RIGID**2 * np.abs(squares).max()] = 0
    drag = np.diagonal(np.linalg.lstsq(vectors, -rates[velocity, velocity] @ vectors)[0]).real
    shapes = (at_points[:, position] + at_points[:, 2 * count :] @ rates[2 * count :, velocity]) @ vectors
    largest = shapes[np.abs(shapes).argmax(axis=0), np.arange(count)]
    with np.errstate(divide="ignore", invalid="ignore"):
        radians = np.sqrt(squares)
        ratios = np.where(radians > 0, drag / (2 * radians), np.nan)
    shapes = (shapes / np.where(largest == 0, 1, largest)).real
    return Modes(radians / (2 * np.pi), ratios, shapes, structure.points, np.linalg.eigvals(rates))
