"""Coloured sensor noise, against the Gaussian density of the whole record."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxsysid as sid
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.preparation import prepare_for_banks
from jaxsysid.models.wrappers.coloured_noise import with_coloured_noise

DT, LEVEL, MEMORY, WHITE = 0.02, 2e-3, 0.2, 5e-4
COLOUR = {"output1.coloured_noise": LEVEL, "output1.correlation_time": MEMORY}


def _record(cubic, count):
    rng = np.random.default_rng(0)
    system = sid.models.Duffing(1.0, 1.0, 150.0, cubic=cubic, process_noise=0.0)
    record = sid.Record(5 * rng.normal(size=count), dt=DT)
    clean = np.asarray(sid.simulate(system, record, scheme=sid.schemes.RungeKutta(8)).outputs)[:, 0]
    covariance = LEVEL**2 * scipy.linalg.toeplitz(np.exp(-DT * np.arange(count) / MEMORY)) + WHITE**2 * np.eye(count)
    noise = np.linalg.cholesky(covariance) @ rng.normal(size=count)
    return system, record.with_outputs(clean + noise), scipy.stats.multivariate_normal(cov=covariance).logpdf(noise)


def test_the_likelihood_is_the_density_of_the_noise():
    system, record, exact = _record(0.0, 200)
    known = {"measurement_noise": WHITE, "initial_state": np.zeros(2)}
    model = with_coloured_noise(system.replace(known), (0,)).replace(COLOUR)
    assert sid.run(sid.filters.kalman(), model, record).log_likelihood == pytest.approx(exact, abs=1e-3)
    problem = prepare_for_banks(model, record, {"stiffness": (100, 200)}, sid.filters.extended())
    assert isinstance(problem, LinearProblem)
    height = problem.log_likelihood({"stiffness": np.array([150.0])}, jax.random.key(0))[0]
    assert height == pytest.approx(exact, abs=1e-3)


@pytest.mark.slow
def test_it_is_identified_with_the_start_and_the_other_noises_left_out():
    cubic = 2e4
    _, record, _ = _record(cubic, 800)
    unknowns = {"stiffness": (50, 400), "output1.coloured_noise": (0, 0.02), "output1.correlation_time": (0.03, 2)}
    result = sid.identify(with_coloured_noise(sid.models.Duffing(1.0, 1.0, 100.0, cubic=cubic), (0,)), record, unknowns)
    for name, truth in {"stiffness": 150, "measurement_noise": WHITE, **COLOUR}.items():
        assert abs(result.parameters[name].mean - truth) < 3 * result.parameters[name].sd, name
    assert result.parameters["stiffness"].sd < 1
    assert "process_noise" in result.parameters and "mode1.frequency" in result.derived
