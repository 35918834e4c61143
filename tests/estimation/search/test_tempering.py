import numpy as np
import pytest
import scipy.stats

from jaxsysid.estimation.search.quadratic import Quadratic
from jaxsysid.estimation.search.tempering import temper
from jaxsysid.estimation.space.unknowns import Range, Unknowns
from tests.support import approx


def banana(points):
    x, y = points.T
    return scipy.stats.norm.logpdf(x, 0.5, 0.1) + scipy.stats.norm.logpdf(y, 0.2 + 3 * (x - 0.5) ** 2, 0.003)


@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_a_thin_curved_ridge_keeps_its_width_and_its_integral_with_an_honest_error(noise):
    rng, runs = np.random.default_rng(0), []
    for _ in range(30):
        # The exponential of this noise has the mean one, like a particle filter's likelihood.
        def target(points):
            return banana(points) + noise * rng.normal(size=len(points)) - noise**2 / 2

        runs.append(temper(target, lambda points: np.zeros(len(points)), rng.uniform(size=(512, 2)), rng))
    logs = np.array([run.log_evidence for run in runs])
    assert np.mean([run.points[:, 0].std() for run in runs]) == approx(0.1, rel=0.05)
    assert abs(np.exp(logs).mean() - 1) < 4 * np.exp(logs).std() / 30**0.5
    assert 0.5 < logs.std() / np.mean([run.evidence_error for run in runs]) < 1.6


def test_a_noise_level_with_only_an_upper_bound_keeps_its_plateau():
    span = Range(1e-5, 1.0, automatic=True, in_logs=True)
    point = span.fraction(np.array([0.01]))
    # The log-likelihood -(level / 0.01)⁴ / 2, by its value, slope and information at 0.01.
    slope = 2 * span.length
    quadratic = Quadratic.about(
        Unknowns({"process_noise": span}), point, -0.5, np.array([-slope]), np.array([[slope**2]])
    )
    sample, grid = quadratic.sample(np.random.default_rng(0)), np.linspace(0, 1, 10_001)
    density = np.exp(-0.5 * (span.value(grid) / 0.01) ** 4)
    assert sample.log_evidence == approx(np.log(density.mean()), abs=0.05)
    assert sample.points.mean() == approx(np.average(grid, weights=density), abs=0.015)
