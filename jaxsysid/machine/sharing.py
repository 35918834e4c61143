"""Spread a bank over the whole machine, or over several.

The bank is cut into equal shares, and one compiled program runs on each. Under `jit` the shares are this process's
devices. In a batch, the bank's search has only its part of the machine.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxsysid.machine import devices, pooling, processes
from jaxsysid.numerics.platform import cores, on_cpu
from jaxsysid.numerics.trees import is_traced, take


def _is_staged(arguments: Any) -> bool:
    # Under `jit` even a new constant is traced, though every argument may be concrete.
    return is_traced((arguments, jnp.zeros(()) + 0))


def local_count() -> int:
    """The shares that a plain call runs at once in this process."""
    count = jax.local_device_count()
    return cores() if count == 1 and on_cpu() else count


def share_count(members: int, arguments: Any = ()) -> int:
    if _is_staged(arguments):
        return min(members, jax.local_device_count())
    if pool := pooling.current.get():
        return min(members, pool.shares)
    if (count := jax.process_count()) == 1:
        return min(members, local_count())
    return count * min(-(-members // count), processes.fewest(local_count()))


def run_shares(function: devices.Program, common: Any, shares: Any) -> list[Any]:
    """`function(common, share)` for each of `share_count` entries along the first axis of `shares`."""
    if pool := pooling.current.get():
        return pool.run(function, common, shares)
    if jax.process_count() == 1 or _is_staged((common, shares)):
        return devices.run_locally(function, common, shares)
    each = len(jax.tree.leaves(shares)[0]) // jax.process_count()
    own = take(shares, slice(each * jax.process_index(), each * (jax.process_index() + 1)))
    return [part for parts in processes.gathered_trees(devices.run_locally(function, common, own)) for part in parts]


def run_whole(function: devices.Program, common: Any, members: Any) -> Any:
    """`function(common, members)` as one share. In a batch it runs beside those of the other records."""
    run = pool.run if (pool := pooling.current.get()) else devices.run_locally
    return run(function, common, take(members, None))[0]
