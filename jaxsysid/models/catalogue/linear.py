"""Linear-Gaussian state-space models, in continuous and in discrete time."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Input, Model, State, Time
from jaxsysid.models.core.built_in import set_fields
from jaxsysid.models.core.checks import check_sign
from jaxsysid.numerics.factors import as_factor, product
from jaxsysid.numerics.trees import as_numbers


def _matrix(name: str, value: Any, rows: int | None, columns: int | None) -> Any:
    if value is None:
        return np.zeros((rows or 0, columns or 0))
    matrix = as_numbers(name, value)
    if matrix.ndim != 2 or rows not in (None, matrix.shape[0]) or columns not in (None, matrix.shape[1]):
        expected = f"({'any' if rows is None else rows}, {'any' if columns is None else columns})"
        raise ValueError(f"{name} must have the shape {expected}; received {matrix.shape}.")
    return matrix


class _Linear(Model):
    state_matrix: Float[Array, "states states"]
    input_matrix: Float[Array, "states inputs"]
    output_matrix: Float[Array, "outputs states"]
    feedthrough: Float[Array, "outputs inputs"]
    process_noise: Any

    def __init__(
        self,
        *,
        state_matrix: Any,
        output_matrix: Any,
        input_matrix: Any = None,
        feedthrough: Any = None,
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        size = len(_matrix("state_matrix", state_matrix, None, None))
        output_matrix = _matrix("output_matrix", output_matrix, None, size)
        inputs = None if feedthrough is None else _matrix("feedthrough", feedthrough, None, None).shape[1]
        input_matrix = _matrix("input_matrix", input_matrix, size, inputs)
        shape = () if process_noise is None else as_numbers("process_noise", process_noise).shape
        if shape and (shape[0] != size or len(shape) > 2):
            raise ValueError(f"process_noise must have the shape (), ({size},) or ({size}, any); received {shape}.")
        set_fields(
            self,
            common,
            state_matrix=_matrix("state_matrix", state_matrix, size, size),
            input_matrix=input_matrix,
            output_matrix=output_matrix,
            feedthrough=_matrix("feedthrough", feedthrough, len(output_matrix), input_matrix.shape[1]),
            process_noise=process_noise,
        )

    @property
    def state_size(self) -> int:
        return self.state_matrix.shape[-1]

    @property
    def input_size(self) -> int:
        return self.input_matrix.shape[-1]

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return product(self.output_matrix, x) + product(self.feedthrough, u)

    def _driven(self, x: State, u: Input) -> State:
        return product(self.state_matrix, x) + product(self.input_matrix, u)

    def _noise_factor(self) -> Float[Array, "states noises"]:
        if self.process_noise is None:
            return jnp.zeros((self.state_size, 0))
        return as_factor(self.process_noise, self.state_size)

    def _check_values(self) -> None:
        check_sign("process_noise", self.process_noise, zero_allowed=True)


class ContinuousLinear(_Linear, ContinuousModel):
    """`dx = (A x + B u) dt + G dW` and `y = C x + D u + noise`.

    A, B, C and D are `state_matrix`, `input_matrix`, `output_matrix` and `feedthrough`. `process_noise`
    is G, or its diagonal. The other arguments are those of `Model`.
    """

    def drift(self, t: Time, x: State, u: Input) -> State:
        return self._driven(x, u)

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        return self._noise_factor()


class DiscreteLinear(_Linear, DiscreteModel):
    """`x[k+1] = A x[k] + B u[k] + G w` and `y = C x + D u + noise`, with `ContinuousLinear`'s arguments."""

    @property
    def noise_size(self) -> int:
        if self.process_noise is None:
            return 0
        return self.process_noise.shape[1] if self.process_noise.ndim == 2 else self.state_size

    def transition(self, t: Time, x: State, u: Input, w: Float[Array, " noises"]) -> State:
        return self._driven(x, u) + product(self._noise_factor(), w)
