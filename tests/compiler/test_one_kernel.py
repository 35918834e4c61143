"""XLA aborts the process on a marked loop that it cannot take, so every listed operation is tried in one."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsysid.compiler import one_kernel, scalar_graph, unrolling

UNARY = "neg abs square sign sqrt rsqrt cbrt exp expm1 log log1p erf sin cos tan asin acos atan sinh cosh tanh"
BINARY = "add sub mul div rem pow atan2 max min eq ne lt le gt ge"


def every_operation(carry, row):
    x, y = 0.5 + 0.3 * jnp.sin(carry), row
    values = [getattr(lax, name)(x) for name in (*UNARY.split(), "logistic", "floor", "ceil", "is_finite")]
    values += [getattr(lax, name)(x, y) for name in BINARY.split()]
    a, b = x > 0.5, y > 0.5
    values += [a & b, a | b, ~a, x**3, lax.clamp(y / 2, x, y), jnp.where(a, x, y), lax.stop_gradient(x)]
    values = jnp.stack([lax.convert_element_type(value, x.dtype) for value in values])
    return values[-2] + y, values


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_listed_operation_gives_the_values_of_a_plain_loop(dtype):
    rows = np.random.default_rng(0).uniform(0.1, 0.9, (5, 12)).astype(dtype)
    program = jax.make_jaxpr(every_operation)(rows[0, 0], rows[0, 0])
    assert scalar_graph.ELEMENTWISE - {"select_n"} <= {eqn.primitive.name for eqn in program.eqns}

    def marked(rows):
        return unrolling.scan(every_operation, rows[0], rows, forwards_only=True)

    assert ("xla_cpu_small_call" in jax.jit(marked).lower(rows[0]).as_text()) == one_kernel._NEEDED
    expected = jax.vmap(lambda rows: lax.scan(every_operation, rows[0], rows))(rows)
    chex.assert_trees_all_close(jax.jit(jax.vmap(marked))(rows), expected, rtol=1e-4)
    chex.assert_trees_all_close(jax.jit(marked)(rows[0]), jax.tree.map(lambda leaf: leaf[0], expected), rtol=1e-4)


def test_unused_arguments_and_results_and_other_operations_are_safe():
    def last(rows, unused):
        def body(carry, row):
            return jnp.sin(carry + row[0]), row[1]

        return unrolling.scan(body, rows[0], (rows, unused), forwards_only=True)[0]

    def solved(rows):
        def body(carry, row):
            return jnp.linalg.solve(jnp.eye(2) * (2 + row) + 1, carry), None

        return unrolling.scan(body, jnp.ones(2), rows, forwards_only=True)[0]

    rows = np.array([0.1, 0.2])
    np.testing.assert_allclose(jax.jit(last)(rows, rows), np.sin(np.sin(0.2) + 0.2))
    np.testing.assert_allclose(jax.jit(solved)(rows), 1 / (4.1 * 4.2))
