import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.filters import resample
from tests.support import KEY, approx, duffing, duffing_record

ONE_STEP = sid.schemes.RungeKutta(1)
MODEL = sid.models.DiscreteLinear(
    state_matrix=[[0.9]], output_matrix=[[1.0]], process_noise=1.0, measurement_noise=1.0, initial_sd=1.0
)
RECORD = sid.simulate(MODEL, sid.Record(times=np.arange(80.0)), key=KEY).record
NAMES = ("state_matrix[0,0]", "process_noise", "measurement_noise")
AWAY = jnp.array([0.7, 0.8, 1.3])


def log_likelihood(values, filter, key=None):
    return sid.run(
        filter, MODEL.replace(dict(zip(NAMES, values, strict=True))), RECORD, key=key, keep=()
    ).log_likelihood


def scores(filter):
    keys = jax.random.split(KEY, 200)
    return jax.jit(lambda: jax.lax.map(lambda key: jax.value_and_grad(log_likelihood)(AWAY, filter, key), keys))()


@pytest.fixture(scope="module")
def exact():
    steps = 1e-5 * np.eye(3)
    kalman = sid.filters.kalman()
    return np.array([log_likelihood(AWAY + h, kalman) - log_likelihood(AWAY - h, kalman) for h in steps]) / 2e-5


@pytest.mark.slow
def test_the_stop_gradient_score_is_kalmans_and_the_others_trade_bias_for_variance(exact):
    parts = {
        "plain": resample.Adaptive(),
        "stopped": resample.StopGradient(resample.Adaptive()),
        "discounted": resample.Adaptive(resample.StopGradient(resample.Stratified(), discount=0.7)),
        "soft": resample.Adaptive(resample.Soft()),
    }
    values, slopes = zip(*(scores(sid.filters.bootstrap(2000, resample=part)) for part in parts.values()), strict=True)
    values, slopes = dict(zip(parts, values, strict=True)), dict(zip(parts, slopes, strict=True))
    bias = {name: np.linalg.norm(found.mean(axis=0) - exact) for name, found in slopes.items()}
    np.testing.assert_allclose(values["stopped"], values["plain"], atol=1e-9)
    assert np.all(np.abs(slopes["stopped"].mean(axis=0) - exact) < 4 * slopes["stopped"].std(axis=0) / 200**0.5)
    assert 10 * bias["stopped"] < bias["plain"]
    assert max(bias["discounted"], bias["soft"]) < bias["plain"]
    assert slopes["discounted"].var(axis=0).sum() < 0.5 * slopes["stopped"].var(axis=0).sum()
    assert values["soft"].mean() == approx(log_likelihood(AWAY, sid.filters.kalman()), abs=0.15)


@pytest.mark.parametrize("name", ["auxiliary", "rao_blackwellised"])
@pytest.mark.slow
def test_the_score_of_other_proposals_is_kalmans_too(name, exact):
    options = {"sampled": [0]} if name == "rao_blackwellised" else {}
    slopes = scores(getattr(sid.filters, name)(1000, resample=resample.Adaptive(resample.StopGradient()), **options))[1]
    assert np.all(np.abs(slopes.mean(axis=0) - exact) < 4 * slopes.std(axis=0) / 200**0.5)
    assert slopes.std(axis=0).max() < 0.1 * np.abs(exact).max()


@pytest.mark.parametrize(
    "filter",
    [sid.filters.extended(scheme=ONE_STEP), sid.filters.unscented(scheme=ONE_STEP), sid.filters.ltl(iterations=3)],
    ids=["extended", "unscented", "ltl"],
)
@pytest.mark.filterwarnings("ignore:The fixed-point iteration")
@pytest.mark.slow
def test_a_gaussian_filters_gradient_matches_differences_for_every_leaf(filter):
    # 79 steps do not fill their blocks, so the padding is in the test too.
    model, record = duffing(initial_state=[1e-3, 0.02], initial_sd=[1e-3, 0.01]), duffing_record(80)
    leaves, unravel = jax.flatten_util.ravel_pytree(model)
    scale = jnp.where(leaves == 0, 1, jnp.abs(leaves))

    @jax.jit
    def height(shift):
        return sid.run(filter, unravel(leaves + scale * shift), record, keep=()).log_likelihood

    expected = [(height(h) - height(-h)) / 2e-5 for h in 1e-5 * np.eye(len(leaves))]
    np.testing.assert_allclose(jax.jit(jax.grad(height))(0 * leaves), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("banked", [False, True])
@pytest.mark.slow
def test_gradient_memory_grows_as_the_root_of_the_length(banked):
    filter = sid.filters.bootstrap(2000, resample=resample.Adaptive(resample.StopGradient()))

    def height(noise, record):
        if banked:
            return sid.run_bank(filter, MODEL, {"process_noise": noise}, record, key=KEY, keep=()).log_likelihood.sum()
        return sid.run(filter, MODEL.replace({"process_noise": noise[0]}), record, key=KEY, keep=()).log_likelihood

    def working_bytes(samples):
        record = sid.Record(outputs=np.zeros(samples), dt=1)
        return jax.jit(jax.grad(height)).lower(jnp.ones(2), record).compile().memory_analysis().temp_size_in_bytes

    assert working_bytes(10_000) < 11 * working_bytes(100)


@pytest.mark.slow
def test_kept_moments_and_the_record_have_gradients_through_the_checkpoints():
    def summary(record):
        return jnp.sum(sid.run(sid.filters.kalman(), MODEL, record).mean[-3:])

    slopes = eqx.filter_grad(summary)(jax.tree.map(jnp.asarray, RECORD)).outputs
    nudged = RECORD.with_outputs(RECORD.outputs + (np.arange(80) == 76)[:, None])
    assert slopes[76, 0] == approx(summary(nudged) - summary(RECORD), rel=1e-9)


def test_a_gradient_passes_through_vmap_of_a_particle_filter():
    filter, record = sid.filters.bootstrap(64, scheme=sid.schemes.EulerMaruyama(1)), duffing_record(12)

    def log_likelihood(damping):
        return sid.run(filter, duffing(damping=damping, process_noise=1.0), record, key=KEY, keep=()).log_likelihood

    points = np.array([0.5, 2.0])
    slopes = jax.jit(jax.grad(lambda points: jax.vmap(log_likelihood)(points).sum()))(points)
    ahead, behind = jax.jit(jax.vmap(log_likelihood))(np.append(points + 1e-7, points - 1e-7)).reshape(2, 2)
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-7, rtol=1e-4)
