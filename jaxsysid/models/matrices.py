"""Mass, damping and stiffness matrices from a finite-element program."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from jaxsysid._messages import check_count
from jaxsysid.models.bodies import Body, Modal
from jaxsysid.models.checks import check_scalar, check_sign
from jaxsysid.numerics.trees import as_numbers, is_traced

_MOST_DENSE = 1500
_SYMMETRY = 1e-6


def _square(name: str, value: Any, size: int | None, symmetric: bool = True) -> Any:
    if is_traced(value):
        raise ValueError(f"The {name} matrix is reduced once, outside jit and grad. Vary stiffness_scale instead.")
    matrix: Any = value if scipy.sparse.issparse(value) else as_numbers(f"The {name} matrix", value)
    matrix = scipy.sparse.diags_array(matrix) if name == "mass" and matrix.ndim == 1 else matrix
    shape = tuple(np.shape(matrix))
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]):
        expected = "square" if size is None else f"{size} by {size}, like the mass matrix"
        raise ValueError(f"The {name} matrix must be {expected}; received the shape {shape}.")
    matrix = scipy.sparse.csc_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"The {name} matrix holds NaN or infinity.")
    if symmetric and abs(matrix - matrix.T).max() > _SYMMETRY * abs(matrix).max():
        raise ValueError(f"The {name} matrix is not symmetric. If only one triangle was exported, add the other.")
    return matrix


def _lowest_modes(mass: Any, stiffness: Any, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Squared frequencies and mass-normalised shapes. Rows without mass, and rigid-body modes, are allowed."""
    size, heavy = mass.shape[0], mass.diagonal() > 0
    if (mass.diagonal() < 0).any() or not heavy.any():
        raise ValueError(f"The mass matrix has the diagonal entry {mass.diagonal().min():g}; masses must be positive.")
    if count is not None and count > heavy.sum():
        raise ValueError(f"Asked for {count} modes, but only {heavy.sum()} degrees of freedom have mass.")
    # Solving for 1 / (ω² + shift) gives the lowest modes best, and a row without mass gives a zero.
    shift = 1e-6 * (np.median(np.abs(stiffness.diagonal()[heavy] / mass.diagonal()[heavy])) or 1.0)
    try:
        if count is not None and size > max(_MOST_DENSE, 3 * count):
            squares, shapes = scipy.sparse.linalg.eigsh(stiffness, count, mass, sigma=-1e-6 * shift, v0=np.ones(size))
            inverses = 1 / (squares + shift)
        else:
            inverses, shapes = scipy.linalg.eigh(mass.toarray(), (stiffness + shift * mass).toarray())
    except (np.linalg.LinAlgError, RuntimeError):
        raise ValueError(
            "The stiffness matrix has a negative eigenvalue, or a row with neither stiffness nor mass."
        ) from None
    if inverses.min() < -1e-9 * inverses.max():
        raise ValueError("The mass matrix has a negative eigenvalue.")
    order = np.argsort(-inverses)[: count or heavy.sum()]
    order = order[inverses[order] > 1e-15 * inverses.max()]
    shapes = shapes[:, order] / np.sqrt(np.sum(shapes * (mass @ shapes), axis=0)[order])
    shapes *= np.sign(shapes[np.abs(shapes).argmax(axis=0), np.arange(len(order))])
    return np.maximum(np.sum(shapes * (stiffness @ shapes), axis=0), 0), shapes


def _rows(points: Mapping[str, int] | Sequence[str] | None, size: int) -> dict[str, int]:
    if points is None:
        return {f"dof{row}": row for row in range(size)}
    if not isinstance(points, Mapping):
        if isinstance(points, str) or len(set(points)) != size:
            raise ValueError(f"points must give {size} different names, or map some names to their rows.")
        return {name: row for row, name in enumerate(points)}
    for name, row in points.items():
        if isinstance(row, bool) or not isinstance(row, int | np.integer) or not 0 <= row < size:
            raise ValueError(f"The point {name!r} is at row {row!r}, but the rows run from 0 to {size - 1}.")
    return dict(points)


class Matrices(Body):
    """`M x'' + C x' + K x` as the body of a `Structure`. Dense or SciPy sparse arrays.

    The coordinates are the degrees of freedom. With `modes`, or if some have no mass, they are the amplitudes
    of the mass-normalised modes. The three kinds of damping add up.

    Args:
        mass, stiffness: Symmetric, with the supported degrees of freedom taken out. `mass` may be a diagonal.
        damping: A matrix, proportional or not.
        damping_ratio: One for all modes, or one for each.
        rayleigh: `(a, b)` for `C = a M + b K`.
        modes: How many of the lowest modes to keep; all by default.
        points: Names for the rows, or a mapping from some names to their rows. By default `dof0`, `dof1`, ...
        influence: How far each degree of freedom moves for a unit motion of the base; ones by default.
        stiffness_scale: A factor on K, such as an unknown error in Young's modulus.
    """

    stiffness_scale: Any
    damping_ratio: Any
    rayleigh: Any
    _modes: Modal
    _moved: Any
    points: tuple[str, ...] = eqx.field(static=True)

    def __init__(
        self,
        mass: Any,
        stiffness: Any,
        damping: Any = None,
        *,
        damping_ratio: Any = 0.0,
        rayleigh: Any = (0.0, 0.0),
        modes: int | None = None,
        points: Mapping[str, int] | Sequence[str] | None = None,
        influence: Any = None,
        stiffness_scale: Any = 1.0,
    ) -> None:
        mass = _square("mass", mass, None)
        size = mass.shape[0]
        stiffness, rows = _square("stiffness", stiffness, size), _rows(points, size)
        influence = np.ones(size) if influence is None else as_numbers("influence", influence)
        if influence.shape != (size,):
            raise ValueError(
                f"influence must have the shape ({size},), like a row of the matrices; received {influence.shape}."
            )
        if modes is not None:
            check_count("modes", modes)
        squares, shapes = _lowest_modes(mass, stiffness, modes)
        drag = (
            np.zeros(len(squares))
            if damping is None
            else shapes.T @ (_square("damping", damping, size, False) @ shapes)
        )
        physical = (shapes, (mass @ shapes).T) if modes is None and len(squares) == size else ()
        picked = list(rows.values())
        self._modes = Modal(squares, drag, shapes[picked], shapes.T @ (mass @ influence), *physical)
        self._moved, self.points = influence[picked], tuple(rows)
        self.stiffness_scale = as_numbers("stiffness_scale", stiffness_scale)
        self.damping_ratio = as_numbers("damping_ratio", damping_ratio)
        self.rayleigh = as_numbers("rayleigh", rayleigh)
        self._check_values()

    @property
    def size(self) -> int:
        return len(self._modes.squares)

    def _check_values(self) -> None:
        check_scalar("stiffness_scale", self.stiffness_scale)
        check_sign("stiffness_scale", self.stiffness_scale, zero_allowed=False)
        for name, shapes in (("damping_ratio", [(), (self.size,)]), ("rayleigh", [(2,)])):
            if (shape := np.shape(getattr(self, name))) not in shapes:
                raise ValueError(f"{name} must have the shape {' or '.join(map(str, shapes))}; received {shape}.")

    def _dynamics(self, points: Sequence[str]) -> Modal:
        modes, rows = self._modes, np.array([self.points.index(name) for name in points], int)
        squares = self.stiffness_scale * modes.squares
        drag = 2 * self.damping_ratio * jnp.sqrt(self.stiffness_scale) * jnp.sqrt(modes.squares)
        drag += self.rayleigh[0] + self.rayleigh[1] * squares
        damping = modes.damping + (drag if modes.damping.ndim == 1 else jnp.diag(drag))
        return Modal(squares, damping, modes.shapes[rows], modes.participation, modes.basis, modes.inverse)

    def _influence(self, points: Sequence[str]) -> Any:
        return self._moved[np.array([self.points.index(name) for name in points], int)]
