"""Unrolled code must mean what plain JAX means, whatever a user's model does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsysid.compiler import scalar_graph, unrolling

MATRIX = np.random.default_rng(0).normal(size=(3, 3))
WIDE = np.random.default_rng(1).normal(size=(400, 3))


@jax.custom_jvp
def odd_rule(x):
    return x**2


odd_rule.defjvps(lambda tangent, _, x: 7 * tangent)

FUNCTIONS = {
    "indexing": lambda x: jnp.array([x[0] * x[-1], *x[::-1], *x[jnp.array([2, 0])], *x[::2]]),
    "updates": lambda x: x.at[1].set(x[0] ** 3).at[jnp.array([0, 2])].add(x[1:]).at[0].multiply(2),
    "colliding updates": lambda x: jnp.zeros(2).at[jnp.array([0, 0, 1])].add(x),
    "out of range": lambda x: x.at[jnp.array([1, 7])].get(mode="fill", fill_value=2.0) + x.at[9].add(1.0)[:2],
    "moving index": lambda x: x[jnp.argmax(x)] + jnp.interp(x[0], jnp.arange(3.0), x),
    "products": lambda x: x @ MATRIX @ jnp.outer(x, x) + jnp.einsum("bi,bij->j", MATRIX, MATRIX[:, :, None] * x),
    "shapes": lambda x: jnp.roll(jnp.tile(jnp.pad(x, (1, 2)), 2).reshape(3, 4).T, 1) + jnp.diag(x).sum(),
    "branches": lambda x: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), jnp.clip(x, -0.5, 0)) * jnp.sign(x) / x[1],
    "integers": lambda x: (x > 0).sum() // 2 + x.astype(jnp.int32) % 2 + x * jnp.any(x > 1) + jnp.arange(3) / 2,
    "control flow": lambda x: lax.cond(x[0] > 0, jnp.cumsum, jnp.sort, lax.fori_loop(0, 3, lambda _, y: jnp.sin(y), x)),
    "custom rules": lambda x: odd_rule(x) + jax.nn.relu(x) + jax.nn.softplus(x) * lax.stop_gradient(x),
    "solve": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(9 + x), x),
    "complex": lambda x: jnp.exp(1j * x).real,
    "derivatives": lambda x: jax.hessian(lambda y: jnp.tanh(y @ MATRIX @ y))(x) + jax.jacrev(jnp.cumprod)(x),
    "empty": lambda x: jnp.zeros((3, 0)) @ x[:0] + jnp.concatenate([x[:0], x]),
    "too large": lambda x: jnp.tanh(WIDE @ x) @ WIDE,
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.parametrize("most_elements", [600, 0], ids=["as scalars", "as arrays"])
def test_values_and_gradients_equal_vmap(function, most_elements, monkeypatch):
    monkeypatch.setattr(scalar_graph, "_MOST_ELEMENTS", most_elements)

    def both(mapper):
        def total(columns, gain):
            values = mapper(lambda x: function(gain * x), columns)
            return jnp.sum(jnp.sin(values)), values

        return jax.jit(jax.grad(total, (0, 1), has_aux=True))(np.random.default_rng(2).normal(size=(3, 5)), 1.5)

    plain = both(lambda f, columns: jax.vmap(f, in_axes=1, out_axes=-1)(columns))
    for ours, expected in zip(jax.tree.leaves(both(unrolling.map_columns)), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("name", ["updates", "solve", "too large"])
def test_scan_equals_lax_scan(name):
    def body(carry, row):
        x = jnp.tanh(FUNCTIONS[name](carry["x"]) + row[0])
        return {"x": x, "count": carry["count"] + 1}, (jnp.outer(x, row[1]), x[:0])

    start, rows = {"x": jnp.arange(3.0), "count": jnp.int32(0)}, (WIDE[:6], WIDE[:6, :2])
    for ours, expected in zip(
        *(jax.tree.leaves(scan(body, start, rows)) for scan in (unrolling.scan, lax.scan)), strict=True
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-8, strict=True)


def test_small_products_leave_no_matrix_product_and_zeros_leave_no_work():
    program = str(
        jax.make_jaxpr(lambda columns: unrolling.map_columns(lambda x: np.diag([2.0, 0, 1]) @ x, columns))(WIDE.T)
    )
    assert "dot_general" not in program
    assert program.count(" mul ") == 1
