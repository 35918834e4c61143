import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from jaxsysid.filters import Cloud, resample
from tests.support import EXACT, KEY, approx, assert_matches, linear_model, linear_record, textbook_kalman


@pytest.mark.slow
def test_it_tends_to_kalman_with_missing_channels_and_in_any_units():
    units = np.array([1e6, 1e-7])
    model = linear_model()
    outputs = linear_record(model).outputs[:20].copy()
    outputs[5], outputs[8:12, 0] = np.nan, np.nan
    record = linear_record(model)[:20].with_outputs(outputs)
    scaled = model.replace({name: units[:, None] * getattr(model, name) for name in ("output_matrix", "feedthrough")})
    scaled = scaled.replace({"measurement_noise": units * model.measurement_noise})
    run = sid.run(
        sid.filters.convolution(3_200_000, scheme=EXACT), scaled, record.with_outputs(units * outputs), key=KEY
    )
    exact = textbook_kalman(model, record)
    assert_matches(run, exact._replace(increment=exact.increment - np.isfinite(outputs) @ np.log(units)), 0.2)


def test_the_kernels_have_the_stated_bandwidths():
    count = 200_000
    states = np.array([[1, 0, 0], [0.5, 2, 0], [3, 0, 1e-3]]) @ np.random.default_rng(0).normal(size=(3, count))
    cloud = Cloud(jnp.asarray(states), jnp.full(count, -np.log(count)))
    spread = resample.Convolution(bandwidth=2.0, parameters=1)(cloud, KEY)
    added, before = np.cov(spread.cloud.states - states[:, spread.ancestors]), np.cov(states)
    np.testing.assert_allclose(added[:2, :2], 4 * count ** (-2 / 6) * before[:2, :2], rtol=0.04)
    assert added[2, 2] == approx(4 * count ** (-2 / 5) * before[2, 2], rel=0.02)
    assert abs(added[0, 2]) < 0.02 * np.sqrt(added[0, 0] * added[2, 2])


class Rectified(sid.models.DiscreteModel):
    """Its sensor rectifies the state and the noise together."""

    state_size, input_size, noise_size = 1, 0, 1

    def transition(self, t, x, u, w):
        return 0.7 * x + 0.5 + 0.6 * w

    def observe(self, t, x, u):
        return jnp.abs(x)

    def measure(self, t, x, u, v):
        return jnp.abs(x + 0.5 * v)


@pytest.mark.slow
def test_a_model_that_can_only_be_simulated_matches_quadrature_and_other_filters_refuse_it():
    model = Rectified(initial_sd=1.0)
    record = sid.simulate(model, sid.Record(times=np.arange(20.0)), key=KEY).record
    x = np.linspace(-7, 8, 1001)
    move, belief, means = scipy.stats.norm.pdf(x[:, None], 0.7 * x + 0.5, 0.6), scipy.stats.norm.pdf(x), []
    for y in np.asarray(record.outputs[:, 0]):
        belief = belief * scipy.stats.norm.pdf([[y], [-y]], x, 0.5).sum(axis=0)
        means.append(belief @ x / belief.sum())
        belief = move @ (belief / belief.sum())
    run = sid.run(sid.filters.convolution(200_000, bandwidth=0.5), model, record, key=KEY)
    np.testing.assert_allclose(run.mean[:, 0], means, atol=0.05)
    with pytest.raises(ValueError, match="can only be simulated"):
        sid.run(sid.filters.bootstrap(), model, record, key=KEY)
