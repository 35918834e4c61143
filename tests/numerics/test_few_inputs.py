import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.filters.running import loop
from jaxsysid.numerics.factors import squared_up
from jaxsysid.numerics.few_inputs import forwards_if_few
from tests.support import KEY, duffing, duffing_record


@pytest.mark.parametrize(("size", "taken"), [(2, True), (3, False)])
def test_few_inputs_go_forwards_and_have_second_derivatives(size, taken):
    calls = []

    def plain(given):
        return {"sum": jnp.sum(jnp.sin(given["x"]) * given["y"] ** 2), "count": jnp.int32(3)}

    def total(x, y):
        return forwards_if_few(plain, lambda given: calls.append(1) or plain(given), {"x": x, "y": y}, 3)["sum"]

    x = np.arange(1.0, size + 1)
    slopes = jax.grad(total, (0, 1))(x, 2.0)
    np.testing.assert_allclose(np.append(*slopes), np.append(4 * np.cos(x), 4 * np.sin(x).sum()))
    assert bool(calls) == taken
    np.testing.assert_allclose(jax.jacrev(jax.grad(total))(x, 2.0), np.diag(-4 * np.sin(x)), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["extended", "guided"])
def test_a_filters_gradient_is_the_same_forwards_and_in_reverse(name, monkeypatch):
    filter, record = getattr(sid.filters, name)(scheme=sid.schemes.Heun(1)), duffing_record(80)

    def height(values):
        model = duffing(measurement_noise=0.1).replace(values)
        return loop.scan_record(filter, model, record, KEY, frozenset()).log_likelihood

    values = {"cubic": 3e5, "damping": 1.2}
    forwards = jax.jit(jax.grad(height))(values)
    monkeypatch.setattr(loop, "_MOST_STATES_FORWARDS", 0)
    backwards = jax.jit(jax.grad(lambda values: height(values)))(values)
    np.testing.assert_allclose(jax.tree.leaves(forwards), jax.tree.leaves(backwards), rtol=1e-7)


def test_a_large_singular_factor_in_mixed_units_keeps_its_covariance_and_its_gradient():
    rng, units = np.random.default_rng(0), np.logspace(-9, 9, 12)[:, None]
    factors = units * (rng.normal(size=(3, 12, 5)) @ rng.normal(size=(5, 20)))

    def covariance(factor):
        square = squared_up(factor) / units
        return square @ square.T

    scaled = factors / units
    np.testing.assert_allclose(jax.vmap(covariance)(factors), scaled @ scaled.mT, atol=1e-10)
    slope = jax.grad(lambda size: jnp.trace(covariance(size * factors[0])))(1.0)
    assert slope == pytest.approx(2 * np.sum(scaled[0] ** 2))
