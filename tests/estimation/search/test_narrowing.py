"""The search on log-likelihoods whose posterior is known in closed form."""

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation.search.narrowing import narrow
from tests.support import KEY


def bell(sd, centre=0.37):
    return lambda points: -0.5 * (((points - centre) / sd) ** 2).sum(axis=1)


def search(function, dimension, noise=0.0, seed=0, rounds=40):
    rng = np.random.default_rng(seed)
    posterior = narrow(
        lambda points: function(points) + noise * rng.normal(size=len(points)),
        lambda points: np.zeros(len(points)),
        dimension,
        candidates=[32, 64, 128, 160, 224][dimension - 1],
        rounds=rounds,
        noisy=noise > 0,
        rng=rng,
    )
    mean = posterior.weights @ posterior.points
    return posterior, mean, np.sqrt(posterior.weights @ (posterior.points - mean) ** 2)


def funnel(points):
    """Four parameters and an unknown noise level."""
    log_noise = 11 * (points[:, 4] - 0.2)
    return -2000 * log_noise - (1000 - bell(1e-4)(points[:, :4])) * np.exp(-2 * log_noise)


SHAPES = {
    "a needle on a plateau": (lambda p: -1e6 + 1e6 / (1 - bell(1e-4)(p) / 1e6), [0.37] * 3, [1e-4] * 3),
    "flat": (lambda p: 0 * p[:, 0], [0.5] * 2, [12**-0.5] * 2),
    "a thin ridge": (lambda p: -0.5 * ((p[:, 0] - p[:, 1]) / 1e-4) ** 2, [0.5] * 2, [12**-0.5] * 2),
    "a pile at the edge": (lambda p: 1000 * p[:, 0] + bell(0.01)(p[:, 1:]), [0.999, 0.37], [0.001, 0.01]),
    "a lower second peak": (lambda p: np.logaddexp(bell(0.002)(p), bell(0.002, 0.67)(p) - 50), [0.37], [0.002]),
    "mostly failing": (lambda p: np.where(p[:, 0] > 0.05, -np.inf, bell(0.001, 0.02)(p)), [0.02] * 2, [0.001] * 2),
    "a funnel": (funnel, [0.37] * 4 + [0.2], [1e-4] * 4 + [1 / (11 * 4000**0.5)]),
}


@pytest.mark.parametrize(("function", "mean", "sd"), SHAPES.values(), ids=SHAPES)
def test_finds_the_mean_and_the_width(function, mean, sd):
    posterior, found_mean, found_sd = search(function, len(mean))
    assert posterior.converged
    assert np.abs((found_mean - mean) / sd).max() < 0.15
    np.testing.assert_allclose(found_sd, sd, rtol=0.1)


@pytest.mark.parametrize("noise", [1.0, 8.0])
def test_noise_does_not_narrow_the_posterior_and_its_error_is_reported(noise):
    runs = [search(bell(0.01), 1, noise, seed) for seed in range(40)]
    np.testing.assert_allclose([sd[0] for *_, sd in runs], 0.01, rtol=0.25)
    actual = np.sqrt(np.mean([(mean - 0.37) ** 2 for _, mean, _ in runs]))
    reported = np.mean([posterior.error_of_mean(posterior.points) for posterior, *_ in runs])
    assert actual < 0.003
    assert 0.6 < reported / actual < 1.6


def test_two_equal_peaks_are_not_called_converged():
    posterior, _, sd = search(lambda p: np.logaddexp(bell(0.002)(p), bell(0.002, 0.67)(p)), 1, rounds=6)
    assert not posterior.converged
    assert sd > 0.1


def test_candidates_cover_their_ranges():
    ranges = {"a": (140, 177.5), "b": (-1, 1)}
    grid = sid.estimation.grid(ranges, 16)
    np.testing.assert_allclose(np.unique(grid["a"]), np.arange(140, 178, 2.5))
    assert len(set(zip(grid["a"], grid["b"], strict=True))) == 256
    for build in (sid.estimation.sobol, sid.estimation.latin_hypercube):
        for name, values in build(ranges, 32, key=KEY).items():
            assert (np.histogram(values, 32, ranges[name])[0] == 1).all()
