"""Run one compiled program on each share of a batch, within this process.

With several devices, the shares are the shards of one `shard_map`. JAX shows a CPU as one device, so there the
shares go to host threads. Under a caller's `jit` the devices are the caller's to choose, so only a mesh spreads them.
"""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxsysid.compiler.options import compiler_options
from jaxsysid.compiler.platform import cores
from jaxsysid.compiler.tracing import is_staged
from jaxsysid.machine import placement, programs
from jaxsysid.numerics.trees import take

Program = Callable[[Any, Any], Any]


@functools.cache
def threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxsysid")


def _open_axes(mesh: Any) -> tuple[Any, ...]:
    """Those over which the caller has not mapped already."""
    return tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)


def staged_count() -> int:
    """The shares of a call under `jit`, `vmap` or `grad`."""
    mesh = jax.sharding.get_abstract_mesh()
    return math.prod(mesh.shape[name] for name in _open_axes(mesh))


def ready(function: Program, common: Any, shares: Any, large: bool = False) -> Callable[[], list[Any]]:
    """`function(common, share)` for each entry along the first axis of `shares`, compiled and waiting to be called."""
    count = len(jax.tree.leaves(shares)[0])
    if is_staged((common, shares)):
        if count > 1:
            return programs.ready(_over_mesh, (function, common, shares))
        alone = programs.ready(function, (common, take(shares, 0)))
        return lambda: [alone()]
    options, devices = compiler_options(function, splitting=large and count < cores()), placement.own_devices()
    if count > 1 and len(devices) > 1:
        mesh = Mesh(np.array(devices[:count]), ("shares",), axis_types=(AxisType.Auto,))
        spread = programs.ready(_over_devices, (function, mesh, common, shares), options)

        def on_host() -> list[Any]:
            results = spread()
            with placement.apart_from_the_mesh():
                results = jax.tree.map(placement.free, results)
                return [take(results, index) for index in range(count)]

        return on_host
    first, *others = (programs.ready(function, (common, take(shares, index)), options) for index in range(count))

    def call() -> list[Any]:
        running = [threads().submit(placement.Settings.now().run, _finished(other)) for other in others]
        return [_finished(first)(), *(future.result() for future in running)]

    return call


def _finished(call: Callable[[], Any]) -> Callable[[], Any]:
    """An error such as a lack of memory comes out only when the result is waited for."""
    return lambda: jax.block_until_ready(call())


def run_locally(function: Program, common: Any, shares: Any, large: bool = False) -> list[Any]:
    return ready(function, common, shares, large)()


def _over_devices(function: Program, mesh: Mesh, common: Any, shares: Any) -> Any:
    (frozen, arrays), axis = programs.split(common), PartitionSpec("shares")

    def local(arrays: Any, share: Any) -> Any:
        return take(function(programs.joined(frozen, arrays), take(share, 0)), None)

    spread = jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), axis), out_specs=axis, check_vma=False)
    return spread(arrays, shares)


def _over_mesh(function: Program, common: Any, shares: Any) -> list[Any]:
    """Each device takes its share and gets all the results, so that no sharding of ours shows outside."""
    mesh, count = jax.sharding.get_abstract_mesh(), len(jax.tree.leaves(shares)[0])
    axes, (frozen, arrays) = _open_axes(mesh), programs.split(common)

    def local(arrays: Any, shares: Any) -> Any:
        result = function(programs.joined(frozen, arrays), take(shares, lax.axis_index(axes) % count))
        return lax.all_gather(result, axes)

    whole = PartitionSpec()
    spread = jax.shard_map(local, mesh=mesh, in_specs=whole, out_specs=whole, axis_names=set(axes), check_vma=False)
    results = spread(arrays, shares)
    return [take(results, index) for index in range(count)]
