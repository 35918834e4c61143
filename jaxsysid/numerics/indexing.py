"""Pick and spread values by indices that are known when the program is traced."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.tracing import is_traced

# Slices vectorise and fuse; past this many, one gather or scatter compiles faster.
_MOST_SLICES = 12


def stacked(values: Sequence[Any]) -> Any:
    """In NumPy unless a value is traced, so that float64 survives."""
    return (jnp if is_traced(values) else np).stack(values)


def _runs(indices: Sequence[int]) -> list[np.ndarray]:
    """Positions in `indices`, split wherever the next index is not one more."""
    return np.split(np.arange(len(indices)), np.flatnonzero(np.diff(indices) != 1) + 1)


def pick(values: Float[Array, " n"], indices: Sequence[int]) -> Float[Array, " picked"]:
    runs = _runs(indices)
    if len(indices) == 0 or len(runs) > _MOST_SLICES:
        return values[np.array(indices, int)]
    return jnp.concatenate([values[indices[run[0]] : indices[run[-1]] + 1] for run in runs])


def spread(values: Float[Array, " picked"], indices: Sequence[int], size: int) -> Float[Array, " size"]:
    """The transpose of `pick`: values with the same index add up."""
    runs, total = _runs(indices), jnp.zeros(size, values.dtype)
    if len(indices) == 0 or len(runs) > _MOST_SLICES:
        return total.at[np.array(indices, int)].add(values)
    for run in runs:
        total += jnp.pad(values[run[0] : run[-1] + 1], (indices[run[0]], size - 1 - indices[run[-1]]))
    return total
