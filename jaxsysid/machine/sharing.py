"""Spread a bank over the whole machine, or over several.

The bank is cut into equal shares, and one compiled program runs on each. Under `jit` the shares are the devices of the
caller's mesh. In a batch, the bank's search has only its part of the machine.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from jaxsysid.compiler.platform import cores, on_cpu
from jaxsysid.compiler.tracing import is_staged
from jaxsysid.machine import devices, placement, pooling, processes
from jaxsysid.numerics.trees import take


def local_count() -> int:
    """The shares that a plain call runs at once in this process."""
    count = len(placement.own_devices())
    return cores() if count == 1 and on_cpu() else count


def share_count(members: int, arguments: Any = ()) -> int:
    if is_staged(arguments):
        return min(members, devices.staged_count())
    if pool := pooling.current.get():
        return min(members, pool.shares)
    if (count := jax.process_count()) == 1:
        return min(members, local_count())
    return count * min(-(-members // count), processes.fewest(local_count()))


def agreed(count: int, arguments: Any = ()) -> int:
    """The processes of one search must cut a bank alike, whatever memory each has."""
    alone = jax.process_count() == 1 or pooling.current.get() or is_staged(arguments)
    return count if alone else processes.least(count)


def run_shares(function: devices.Program, common: Any, shares: Any, large: bool = False) -> list[Any]:
    """`function(common, share)` for each of `share_count` entries along the first axis of `shares`.

    `large` says that a share's arrays are worth splitting between any cores that are left.
    """
    staged = is_staged((common, shares))
    if not staged and (pool := pooling.current.get()):
        return pool.run(function, common, shares)
    if staged or jax.process_count() == 1:
        return devices.run_locally(function, common, shares, large)
    each = len(jax.tree.leaves(shares)[0]) // jax.process_count()
    own = take(shares, slice(each * jax.process_index(), each * (jax.process_index() + 1)))
    gathered = processes.gathered_trees(lambda: devices.run_locally(function, common, own, large))
    return [part for parts in gathered for part in parts]


def run_whole(function: devices.Program, common: Any, members: Any, large: bool = False) -> Any:
    """`function(common, members)` as one share. In a batch it runs beside those of the other records."""
    if not is_staged((common, members)) and (pool := pooling.current.get()):
        return pool.run(function, common, take(members, None))[0]
    return devices.run_locally(function, common, take(members, None), large)[0]


def on_the_host(work: Callable[[Any], Any], parts: Sequence[Any]) -> Iterator[Any]:
    """`work(part)` in NumPy for each part in turn, a core for each. Every process does all of it."""
    pool = pooling.current.get()
    width = min(len(parts), pool.shares if pool else cores())
    for first in range(0, len(parts), width):
        others = [devices.threads().submit(work, part) for part in parts[first + 1 : first + width]]
        yield work(parts[first])
        yield from (future.result() for future in others)
