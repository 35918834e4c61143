"""A step through the linear equation that agrees with the model along a given path.

The drift becomes `B(t) z + c(t)`, where B comes from divided differences or from the model itself, and c makes
it exact on the path. The fourth-order Magnus expansion solves that. No derivative of the model is taken.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid._messages import check_count
from jaxsysid.models.core.base import ContinuousModel, State
from jaxsysid.numerics.differences import difference_widths, divided_differences
from jaxsysid.numerics.exponential import exponential_less_identity
from jaxsysid.numerics.factors import product
from jaxsysid.records.hold import Interval
from jaxsysid.schemes.base import Field, Noise, Scheme, Transition, wiener_count

_GAUSS_NODES = 0.5 - math.sqrt(3) / 6, 0.5 + math.sqrt(3) / 6
# Boole's rule on the quarter points. Its weights are positive, so they can scale the columns of a factor.
_BOOLE = 7 / 90, 32 / 90, 12 / 90, 32 / 90, 7 / 90
_SQUARINGS_TO_A_QUARTER = 3


class Path(NamedTuple):
    """Where to linearise, as functions of the elapsed time."""

    exact_at: Callable[[Array], State]
    frozen_at: Callable[[Array], State] | None = None
    """One point for B over the sub-step whose middle this is. Without it, B follows `exact_at`."""


class Tangent(NamedTuple):
    """The next state is `mean + matrix @ (x - start) + noise @ w`."""

    mean: State
    matrix: Float[Array, "states states"]
    noise: Float[Array, "states columns"]


@dataclass(frozen=True)
class PathTransition(Transition):
    """Marks a transition that a filter may linearise along a path of its own choice."""


class Magnus(Scheme):
    """The scheme of the transversal filters. It is accurate while the fastest mode turns by under 1 rad a sub-step.

    Args:
        splitting: If given, B is the model's own `drift_matrix(t, x, u, splitting)`.
    """

    substeps: int = eqx.field(default=1, static=True)
    splitting: float | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        check_count("substeps", self.substeps)
        if self.splitting is not None and not 0 <= self.splitting <= 1:
            raise ValueError(f"splitting is a weight from 0 to 1; received {self.splitting}.")

    @property
    def _substep_count(self) -> int:
        return self.substeps

    def transition(self, model: ContinuousModel, interval: Interval) -> PathTransition:
        field = Field(model, interval)

        def stage(index: Any, x: State, noise: Noise) -> State:
            at = index * interval.length / self.substeps
            straight = Path(lambda elapsed: x + (elapsed - at) * field.drift(at, x))
            tangent = self._tangent(model, interval, index, x, jnp.zeros((len(x), 0)), straight)
            return tangent.mean + product(tangent.noise, noise)

        return PathTransition(stage, len(_BOOLE) * wiener_count(model), model.process_distribution, self.substeps)

    def _tangent(
        self, model: ContinuousModel, interval: Interval, index: Any, start: State, factor: Array, path: Path
    ) -> Tangent:
        """Over one sub-step, for a belief with the mean `start` and this covariance factor."""
        field, size, h = Field(model, interval), len(start), interval.length / self.substeps

        def slopes(elapsed: Array, point: State) -> Array:
            if self.splitting is None:
                return divided_differences(lambda x: field.drift(elapsed, x), point, difference_widths(point, factor))
            return _own_matrix(model, interval.start + elapsed, point, interval.input(elapsed), self.splitting)

        middle = (index + 0.5) * h
        frozen = None if path.frozen_at is None else slopes(middle, path.frozen_at(middle))

        def generator(fraction: float) -> Array:
            """Of the state's departure from `start`, with a last state that stays at one."""
            elapsed = (index + fraction) * h
            point = path.exact_at(elapsed)
            matrix = slopes(elapsed, point) if frozen is None else frozen
            offset = field.drift(elapsed, point) + product(matrix, start - point)
            return h * jnp.pad(jnp.column_stack([matrix, offset]), ((0, 1), (0, 0)))

        early, late = map(generator, _GAUSS_NODES)
        exponent = (early + late) / 2 + math.sqrt(3) / 12 * (product(late, early) - product(early, late))
        change = exponential_less_identity(exponent / (4 * 2**_SQUARINGS_TO_A_QUARTER), order=4)
        for _ in range(_SQUARINGS_TO_A_QUARTER):
            change = 2 * change + product(change, change)
        noise = jnp.zeros((size, 0))
        for quarter, weight in enumerate(_BOOLE):
            elapsed = (index + quarter / 4) * h
            fresh = jnp.sqrt(weight * h) * field.diffusion(elapsed, path.exact_at(elapsed))
            noise = jnp.hstack([noise + product(change[:size, :size], noise), fresh])
        for _ in range(2):
            change = 2 * change + product(change, change)
        return Tangent(start + change[:size, size], jnp.eye(size) + change[:size, :size], noise)


def _own_matrix(model: Any, t: Array, x: State, u: Array, splitting: float) -> Float[Array, "states states"]:
    name = type(model).__name__
    if not hasattr(model, "drift_matrix"):
        raise ValueError(f"splitting needs a model with drift_matrix(t, x, u, splitting), and {name} has none.")
    matrix = jnp.asarray(model.drift_matrix(t, x, u, splitting), x.dtype)
    if matrix.shape != (len(x), len(x)):
        raise ValueError(f"{name}.drift_matrix must have the shape {(len(x), len(x))}; received {matrix.shape}.")
    return matrix
