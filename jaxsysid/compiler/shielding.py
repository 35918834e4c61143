"""A map over particles whose gradient survives those that overflow.

A lost particle has no weight, so its share of a gradient is zero. But backwards that zero meets the particle's
infinite slopes, and the NaN is summed into every parameter that the particles share.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import eval_jaxpr
from jaxtyping import Array, Bool, Float

from jaxsysid.compiler.tracing import batched_like, held
from jaxsysid.compiler.unrolling import map_columns

Output = TypeVar("Output")


def _is_sound(results: list[Array]) -> Bool[Array, " columns"]:
    """Past the root of the largest float, a value may be finite while its slope is not."""
    small = [jnp.abs(one) < jnp.finfo(one.dtype).max ** 0.5 for one in results if eqx.is_inexact_array(one)]
    return jnp.all(jnp.stack([jnp.all(one, axis=tuple(range(one.ndim - 1))) for one in small]), axis=0)


def map_particles(function: Callable[..., Output], *arrays: Float[Array, "_ columns"]) -> Output:
    """`map_columns`, with a derivative of zero in each column whose results overflow. Only a derivative pays."""
    closed, shapes = jax.make_jaxpr(lambda *given: map_columns(function, *given), return_shape=True)(*arrays)
    program = closed.jaxpr

    @eqx.filter_custom_jvp
    def mapped(shared: Any, columns: Any) -> list[Array]:
        plain = eval_jaxpr(program, shared, *columns)
        return batched_like(_is_sound(plain), plain)

    def shielded(shared: Any, columns: Any) -> list[Array]:
        plain = eval_jaxpr(program, held(shared), *held(columns))
        sound = _is_sound(plain)
        # A lost column is differentiated at a sound one's arguments, and that derivative is dropped.
        stand_ins = [jnp.where(sound, own, held(own)[:, jnp.argmax(sound), None]) for own in columns]
        pairs = zip(eval_jaxpr(program, shared, *stand_ins), plain, strict=True)
        return batched_like(sound, [jnp.where(sound, *pair) for pair in pairs])

    mapped.def_jvp(lambda primals, tangents: eqx.filter_jvp(shielded, primals, tangents))
    return jax.tree.unflatten(jax.tree.structure(shapes), mapped(closed.consts, arrays))
