"""A loop whose gradient needs memory for about twice the root of its turns, and not for all of them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsysid.compiler import unrolling
from jaxsysid.numerics.trees import select, take

FEWEST = 64
"""Turns under which blocks save nothing."""


def padding_for(count: int) -> int:
    """The rows to add so that they fill equal blocks."""
    return -count % math.ceil(math.sqrt(count))


def scan(body: Callable[[Any, Any], tuple[Any, Any]], start: Any, rows: Any, count: int) -> tuple[Any, Any]:
    """Over the first `count` rows. The rest are `padding_for(count)` harmless ones, which are run and ignored.

    A backward pass keeps the carry between blocks, and runs each block again when it gets there.
    """
    size = math.ceil(math.sqrt(count))

    def turn(carry: Any, row: tuple[Any, Any]) -> tuple[Any, Any]:
        following, output = body(carry, row[0])
        return select(row[1], following, carry), output

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def block(carry: Any, part: Any) -> tuple[Any, Any]:
        return unrolling.scan(turn, carry, part)

    real = jnp.arange(count + padding_for(count)) < count
    blocks = jax.tree.map(lambda leaf: leaf.reshape(len(leaf) // size, size, *leaf.shape[1:]), (rows, real))
    last, history = lax.scan(block, start, blocks)
    return last, take(jax.tree.map(lambda leaf: leaf.reshape(len(real), *leaf.shape[2:]), history), slice(count))
