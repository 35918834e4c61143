"""Run one compiled program on each share of a batch, within this process.

With several devices, the shares are the shards of one `shard_map`. JAX shows a CPU as one device, so there the
shares go to host threads.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxsysid.machine.tuning import compiler_options
from jaxsysid.numerics.platform import as_accelerator, cores
from jaxsysid.numerics.trees import is_staged, take

Program = Callable[[Any, Any], Any]
_compiled: set[int] = set()
_compiling = threading.Lock()


def split(common: Any) -> tuple[Any, list[Any]]:
    """What is static, in a form that can be hashed; and the arrays."""
    leaves, structure = jax.tree.flatten(common)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return (
        tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True)),
        structure,
    ), arrays


def joined(frozen: Any, arrays: list[Any]) -> Any:
    leaves = [static if array is None else array for static, array in zip(frozen[0], arrays, strict=True)]
    return jax.tree.unflatten(frozen[1], leaves)


def settings() -> tuple[bool, bool]:
    """What JAX keeps for each thread, and a new one must be told."""
    return jnp.result_type(float) == np.float64, as_accelerator.value


def with_settings(given: tuple[bool, bool], work: Callable[[], Any]) -> Any:
    with jax.enable_x64(given[0]), as_accelerator(given[1]):
        return work()


def signature(function: Program, frozen: Any, arguments: Any) -> Any:
    """Equal for calls that one compiled program serves."""
    leaves, structure = jax.tree.flatten(arguments)
    return function, frozen, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), settings()


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), "jaxsysid")


def run_locally(function: Program, common: Any, shares: Any, large: bool = False) -> list[Any]:
    """`function(common, share)` for each entry along the first axis of `shares`."""
    count, (frozen, arrays) = len(jax.tree.leaves(shares)[0]), split(common)
    staged = is_staged((arrays, shares))
    options = () if staged else compiler_options(function, splitting=large and count < cores())
    if count > 1 and jax.local_device_count() > 1:
        return _jitted(_sharded, options)(function, frozen, arrays, shares)
    program, (first, *others) = _jitted(_one, options), [take(shares, index) for index in range(count)]
    if staged or (count == 1 and threading.current_thread() is threading.main_thread()):
        return [program(function, frozen, arrays, part) for part in (first, *others)]
    # Compile once; otherwise each thread would.
    if (label := hash((options, signature(function, frozen, (arrays, first))))) not in _compiled:
        with _compiling:
            program.lower(function, frozen, arrays, first).compile()
        _compiled.add(label)

    def work(part: Any) -> Any:
        return jax.block_until_ready(program(function, frozen, arrays, part))

    running = [_threads().submit(with_settings, settings(), functools.partial(work, part)) for part in others]
    return [work(first), *(future.result() for future in running)]


@functools.cache
def _jitted(runner: Callable[..., Any], options: tuple[tuple[str, Any], ...]) -> Any:
    return jax.jit(runner, static_argnums=(0, 1), compiler_options=dict(options) or None)


def _one(function: Program, frozen: Any, arrays: Any, share: Any) -> Any:
    return function(joined(frozen, arrays), share)


def _sharded(function: Program, frozen: Any, arrays: Any, shares: Any) -> list[Any]:
    count, axis = len(jax.tree.leaves(shares)[0]), PartitionSpec("shares")
    mesh = Mesh(np.array(jax.local_devices()[:count]), ("shares",), axis_types=(AxisType.Auto,))

    def local(arrays: Any, share: Any) -> Any:
        return take(_one(function, frozen, arrays, take(share, 0)), None)

    spread = jax.shard_map(local, mesh=mesh, in_specs=(PartitionSpec(), axis), out_specs=axis, check_vma=False)
    results = spread(arrays, shares)
    return [take(results, index) for index in range(count)]
