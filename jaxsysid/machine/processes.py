"""Pass data between the processes that `jax.distributed.initialize` has joined.

It goes through their coordinator's store of keys. A collective gives up on a process that comes half a minute late,
and needs as many devices in each. The store waits, and the coordinator's heartbeat notices a process that is lost.
"""

import functools
import io
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsysid.compiler.platform import coordinator
from jaxsysid.machine.shortage import is_shortage
from jaxsysid.numerics.trees import is_key

LOST = "Lost contact with another process of this run. What was finished is kept: run the same command again to resume."
# Between tries, so that Ctrl-C is heard.
_WAIT_MS = 5000
_rounds = itertools.count()


def _awaited(client: Any, key: str) -> bytes:
    while True:
        try:
            return client.blocking_key_value_get_bytes(key, _WAIT_MS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise


def gathered(content: bytes) -> list[bytes]:
    """Every process's content, in their order. All must call this."""
    if jax.process_count() == 1:
        return [content]
    client = coordinator()
    turn, own = next(_rounds), jax.process_index()
    try:
        client.key_value_set_bytes(f"jaxsysid/{turn}/{own}", b"." + content)
        found = [_awaited(client, f"jaxsysid/{turn}/{number}")[1:] for number in range(jax.process_count())]
        if turn:
            # All have come to this round, so none still reads the last.
            client.key_value_delete(f"jaxsysid/{turn - 1}/{own}")
    except (RuntimeError, ValueError) as error:
        raise ConnectionError(f"{LOST} ({str(error)[:120]})") from None
    return found


@functools.cache
def fewest(count: int) -> int:
    """The least that any process has."""
    return least(count)


def least(count: int) -> int:
    return min(map(int, gathered(str(count).encode())))


def gathered_trees(compute: Callable[[], Any]) -> list[Any]:
    """Every process's pytree. All have the same shapes. If one runs out of memory, all raise `MemoryError`."""
    try:
        leaves, structure = jax.tree.flatten(compute())
    except Exception as error:
        if is_shortage(error):
            gathered(b"")
        raise
    arrays = [np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf) for leaf in leaves]

    def rebuilt(content: bytes) -> Any:
        if not content:
            raise MemoryError("Another process of this run is out of memory.")
        if len(content) != len(own):
            raise ValueError("The processes of this run are doing different work. Give each the same job and data.")
        file = io.BytesIO(content[1:])
        found: list[Any] = [np.frombuffer(file.read(a.nbytes), a.dtype).reshape(a.shape).copy() for a in arrays]
        keyed = [
            jax.random.wrap_key_data(new, impl="threefry2x32") if is_key(old) else new
            for new, old in zip(found, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, keyed)

    own = b"".join([b".", *(array.tobytes() for array in arrays)])
    return list(map(rebuilt, gathered(own)))
