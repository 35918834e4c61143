"""Pass data between the processes that `jax.distributed.initialize` has joined."""

import functools
from typing import Any

import jax
import numpy as np

from jaxsysid.numerics.trees import is_key

LOST = "Lost contact with another process of this run. What was finished is kept: run the same command again to resume."


def _from_all(row: np.ndarray) -> np.ndarray:
    from jax.experimental import multihost_utils

    try:
        return np.asarray(multihost_utils.process_allgather(row))
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(f"{LOST} ({str(error)[:120]})") from None


def gathered(content: bytes) -> list[bytes]:
    """Every process's content, in their order. All must call this."""
    if jax.process_count() == 1:
        return [content]
    sizes = _from_all(np.array(len(content), np.int32))
    # In powers of two, since each length is compiled.
    room = 1 << int(sizes.max()).bit_length()
    rows = _from_all(np.frombuffer(content.ljust(room), np.uint8))
    return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]


@functools.cache
def fewest(count: int) -> int:
    """The least that any process has."""
    return min(map(int, gathered(str(count).encode())))


def gathered_trees(tree: Any) -> list[Any]:
    """Every process's pytree. All have the same shapes."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]
    starts = np.cumsum([0, *(array.nbytes for array in arrays)])

    def rebuilt(content: bytes) -> Any:
        if len(content) != starts[-1]:
            raise ValueError("The processes of this run are doing different work. Give each the same job and data.")
        found: list[Any] = [
            np.frombuffer(content, a.dtype, a.size, at).reshape(a.shape).copy()
            for a, at in zip(arrays, starts, strict=False)
        ]
        keyed = [
            jax.random.wrap_key_data(new, impl="threefry2x32") if is_key(old) else new
            for new, old in zip(found, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, keyed)

    return list(map(rebuilt, gathered(b"".join(array.tobytes() for array in arrays))))
