import numpy as np
import scipy.special
import scipy.stats

from jaxsysid.estimation.search.quadratic import Quadratic
from jaxsysid.estimation.search.sequential import sample_in_turn
from jaxsysid.estimation.space.unknowns import Range, Unknowns
from tests.support import approx


def test_a_hundred_correlated_unknowns_keep_their_covariance_and_their_integral():
    rng = np.random.default_rng(0)
    axes = scipy.stats.ortho_group.rvs(100, random_state=rng) * np.logspace(-6, -1.5, 100)
    covariance, unknowns = axes @ axes.T, Unknowns({f"k{i}": Range(-1, 1) for i in range(100)})
    quadratic = Quadratic.about(unknowns, np.full(100, 0.5), 0.0, np.zeros(100), np.linalg.inv(covariance))
    sample = sample_in_turn(quadratic, rng)
    scores = np.linalg.solve(axes, (sample.points - 0.5).T)
    assert np.abs(np.cov(scores) - np.eye(100)).max() < 0.13
    assert sample.log_evidence == approx(np.linalg.slogdet(2 * np.pi * covariance)[1] / 2, abs=0.05)


def test_edges_plateaus_and_bells_match_quadrature():
    spans = {
        "damping": Range(0, 1),
        "process_noise": Range(1e-5, 1, automatic=True, in_logs=True),
        "mass": Range(-1, 3, bell=(1.4, 0.2)),
    }
    information = np.array([[400.0, 10, 250], [10, 30, 0], [250, 0, 400]])
    quadratic = Quadratic.about(Unknowns(spans), np.array([0, 0.6, 0.5]), 0.0, np.array([-30.0, -3, 0]), information)
    nodes = (np.arange(120) + 0.5) / 120
    grid = np.stack(np.meshgrid(0.3 * nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    heights = quadratic.log_posterior(grid)
    weights = scipy.special.softmax(heights)
    mean, sd = weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)
    sample = sample_in_turn(quadratic, np.random.default_rng(0))
    assert quadratic.rates[1] > 0 and sample.independent > 1000
    np.testing.assert_allclose((sample.points.mean(axis=0) - mean) / sd, 0, atol=0.1)
    np.testing.assert_allclose(sample.points.std(axis=0), sd, rtol=0.07)
    assert sample.log_evidence == approx(scipy.special.logsumexp(heights) + np.log(0.3 / 120**3), abs=0.06)
