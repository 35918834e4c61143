import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jax.extend.random import threefry_2x32

from jaxsysid.numerics import random
from tests.support import KEY, approx


def test_bits_are_those_of_jax():
    key, counters = jax.random.key(2**40 + 17), jnp.arange(20, dtype=jnp.uint32) * 123_456_789
    expected = threefry_2x32(jax.random.key_data(key), counters)
    np.testing.assert_array_equal(np.concatenate(random.threefry(key, counters[:10], counters[10:])), expected)


def test_normals_have_the_right_body_and_tails_and_are_independent():
    draws = np.asarray(random.normal(KEY, (5, 2_000_001)))
    assert scipy.stats.kstest(draws[:, ::7].ravel(), "norm").pvalue > 1e-3
    for limit in (2, 3, 4, 4.5):
        expected = draws.size * scipy.stats.norm.sf(limit)
        for side in (draws, -draws):
            assert abs((side > limit).sum() - expected) < 4 * np.sqrt(expected)
    rows = np.vstack([draws[:, 1:], draws[:, :-1], np.roll(draws[:1, 1:], 1_000_001)])
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(11)).max() < 4.5 / np.sqrt(2e6)


def test_derived_keys_give_independent_draws():
    def draws(stream):
        return jax.vmap(lambda index: random.normal(random.derive(KEY, index, stream), (1, 20_000))[0])(jnp.arange(6))

    rows = np.vstack([draws(random.Stream.PREDICT), draws(random.Stream.SIMULATED_PROCESS)])
    assert np.abs(np.corrcoef(rows) - np.eye(12)).max() < 4.5 / np.sqrt(20_000)


def test_uniforms_stay_inside_the_interval():
    draws = np.asarray(random.uniform(KEY, (1_000_000,)))
    assert 0 < draws.min() < draws.max() < 1
    assert scipy.stats.kstest(draws, "uniform").pvalue > 1e-3
    assert np.corrcoef(draws[1:], draws[:-1])[0, 1] == approx(0, abs=0.004)
