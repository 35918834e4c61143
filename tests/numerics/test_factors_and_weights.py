import jax
import numpy as np
import pytest
import scipy.special

from jaxsysid.numerics.factors import triangularise
from jaxsysid.numerics.weights import normalise, running_total, weighted_moments
from tests.support import approx


@pytest.mark.parametrize(("rows", "rank"), [(3, 3), (4, 2), (9, 9), (9, 4)])
def test_triangular_factor_keeps_the_covariance_and_its_gradient_at_any_rank_and_scale(rows, rank):
    rng = np.random.default_rng(0)
    scale, mixer = np.logspace(-9, 9, rows)[:, None], rng.normal(size=(rank, 12))

    def covariance(loadings, compress):
        factor = compress(scale * loadings @ mixer) / scale
        return factor @ factor.T

    loadings = rng.normal(size=(rows, rank))
    assert not np.triu(triangularise(scale * loadings @ mixer), 1).any()
    for transform in (lambda f: f, jax.jacrev):
        ours, plain = (transform(covariance)(loadings, compress) for compress in (triangularise, lambda f: f))
        np.testing.assert_allclose(ours, plain, atol=1e-8)


@pytest.mark.parametrize("count", [1, 33, 1027, 40_000])
def test_sums_agree_with_numpy_at_any_length(count):
    rng = np.random.default_rng(0)
    raw = rng.normal(size=count) - 1e4
    log_weights, log_sum, weights = normalise(raw)
    np.testing.assert_allclose(weights, np.exp(log_weights), rtol=1e-9)
    weights = np.exp(log_weights)
    assert log_sum == approx(scipy.special.logsumexp(raw), rel=1e-14)
    np.testing.assert_allclose(running_total(weights), np.cumsum(scipy.special.softmax(raw)))
    for points in (1e6 + rng.normal(size=(2, count)), rng.normal(size=(5, count))):
        mean, covariance = weighted_moments(points, weights)
        np.testing.assert_allclose(mean, points @ weights)
        np.testing.assert_allclose(covariance, np.cov(points, aweights=weights, bias=True), atol=1e-8)
