"""Spread a batch over the whole machine.

The batch is cut into equal shares, and one compiled program runs on each. With several devices, the shares
are the shards of one `shard_map`. JAX shows a CPU as one device, so there a plain call hands the shares to
host threads. Under `jit` on one device there is one share.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, PartitionSpec

from jaxsysid.numerics.trees import is_traced, take


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def share_count(arguments: Any) -> int:
    if jax.local_device_count() > 1:
        return jax.local_device_count()
    # Under `jit` even a new constant is traced, though every argument may be concrete.
    return _cores() if on_cpu() and not is_traced((arguments, jnp.zeros(()) + 0)) else 1


def run_shares(function: Callable[[Any, Any], Any], common: Any, shares: Any) -> list[Any]:
    """`function(common, share)` for each entry along the first axis of `shares`."""
    count = len(jax.tree.leaves(shares)[0])
    arrays, static = eqx.partition(common, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    frozen = tuple(leaves), structure
    if count == 1:
        return [_one(function, frozen, arrays, take(shares, 0))]
    if jax.local_device_count() > 1:
        return _sharded(function, frozen, arrays, shares)
    parts = [take(shares, index) for index in range(count)]
    # Compile here, once; otherwise each thread would. This also fixes the precision, which is set by thread.
    program, wide = (_one.lower(function, frozen, arrays, parts[0]).compile(), jnp.result_type(float) == np.float64)

    def work(part: Any) -> Any:
        with jax.enable_x64(wide):
            return jax.block_until_ready(program(arrays, part))

    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, parts))


@partial(jax.jit, static_argnums=(0, 1))
def _one(function: Callable[[Any, Any], Any], frozen: Any, arrays: Any, share: Any) -> Any:
    return function(eqx.combine(arrays, jax.tree.unflatten(frozen[1], frozen[0])), share)


@partial(jax.jit, static_argnums=(0, 1))
def _sharded(function: Callable[[Any, Any], Any], frozen: Any, arrays: Any, shares: Any) -> list[Any]:
    count, split = len(jax.tree.leaves(shares)[0]), PartitionSpec("shares")
    mesh = jax.make_mesh((count,), ("shares",), axis_types=(AxisType.Auto,), devices=jax.local_devices()[:count])

    def local(arrays: Any, share: Any) -> Any:
        return take(_one(function, frozen, arrays, take(share, 0)), None)

    spread = jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False)
    results = spread(arrays, shares)
    return [take(results, index) for index in range(count)]
