import jax
import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from tests.filters.test_particles import SHAPES, Growth
from tests.support import EXACT, KEY, linear_model, linear_record


@pytest.mark.parametrize("name", ["bootstrap", "guided", "auxiliary"])
@pytest.mark.slow
def test_converges_to_rauch_tung_striebel(name):
    model = linear_model()
    record = linear_record(model, inputs=20.0 * (np.arange(40) == 7)[:, None])
    exact = sid.smooth(sid.filters.kalman(), model, record)
    found = sid.smooth(getattr(sid.filters, name)(40_000, scheme=EXACT), model, record, key=KEY)
    sd = np.sqrt(np.diagonal(exact.covariance, axis1=1, axis2=2))
    assert (
        np.abs((found.mean - exact.mean) / sd).max() < 0.06 < 1 < np.abs((exact.filtered.mean - exact.mean) / sd).max()
    )
    assert np.abs((found.covariance - exact.covariance) / (sd[:, :, None] * sd[:, None])).max() < 0.08
    assert found.paths.shape == (40, 2, 40_000)


@pytest.mark.parametrize("noise", ["normal", "laplace"])
@pytest.mark.slow
def test_a_nonlinear_model_matches_quadrature(noise):
    shape, density = SHAPES[noise]
    model = Growth(initial_sd=1.0, process_distribution=shape)
    record = sid.simulate(model, sid.Record(times=np.arange(15.0)), key=KEY).record
    x = np.linspace(-9, 9, 1501)
    spread = 0.5 + 0.2 * np.cos(x)
    move = density((x[:, None] - 0.8 * x - np.sin(x)) / spread) / spread
    seen = scipy.stats.norm.pdf(np.asarray(record.outputs), x + 0.05 * x**3, 0.6 + 0.1 * np.tanh(x))
    forward, backward = [scipy.stats.norm.pdf(x) * seen[0]], [np.ones_like(x)]
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(move @ forward[-1] * early)
        backward.insert(0, (backward[0] * late) @ move)
    marginals = np.multiply(forward, backward)
    found = sid.smooth(sid.filters.bootstrap(100_000), model, record, key=KEY)
    np.testing.assert_allclose(found.mean[:, 0], marginals @ x / marginals.sum(axis=1), atol=0.02)


@pytest.mark.slow
def test_paths_stay_apart_over_a_long_record_unless_the_noise_is_singular():
    def smoothed(noise):
        model = sid.models.DiscreteLinear(
            state_matrix=[[0.9, 0.2], [-0.2, 0.8]],
            output_matrix=[[1.0, 0.0]],
            process_noise=noise,
            measurement_noise=0.7,
            initial_sd=1.0,
        )
        record = sid.simulate(model, sid.Record(times=np.arange(1500.0)), key=KEY).record
        return sid.smooth(sid.filters.optimal(200), model, record, key=KEY)

    assert len(np.unique(smoothed([1.0, 1.0]).paths[0, 0])) > 50
    with pytest.warns(sid.filters.FilterWarning, match=r"paths collapsed at sample \d+.*Gaussian filter"):
        assert np.isnan(smoothed([1.0, 0.0]).covariance[0]).all()


@pytest.mark.slow
def test_work_and_memory_are_linear_in_the_particles():
    model = linear_model()
    record = linear_record(model)

    def cost(count):
        smoother = jax.jit(lambda key: sid.smooth(sid.filters.bootstrap(count, scheme=EXACT), model, record, key=key))
        program = smoother.lower(KEY).compile()
        return np.array([program.cost_analysis()["flops"], program.memory_analysis().temp_size_in_bytes])

    # A small cloud's sums compile to another program, which keeps a quarter less for each particle.
    assert np.all(cost(200_000) < 12 * cost(20_000))
