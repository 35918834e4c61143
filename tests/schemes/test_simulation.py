import re

import jax
import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from tests.support import KEY, duffing

QUIET = sid.Record(np.zeros(200), np.zeros(200), dt=0.01)


def test_noise_levels_mean_what_they_say():
    model = duffing(
        mass=2.0, damping=8.0, cubic=0.0, measures=["displacement", "velocity"], measurement_noise=[0.1, 0.3]
    )
    simulation = sid.simulate(model, sid.Record(np.zeros(200_000), dt=0.02), key=KEY)
    # A white force of intensity q gives the variances q²/2ck and q²/2cm.
    np.testing.assert_allclose(simulation.states.var(axis=0), 0.25 / (2 * 8 * np.array([158, 2])), rtol=0.05)
    errors = (simulation.record.outputs - simulation.outputs) / np.array([0.1, 0.3])
    assert scipy.stats.kstest(np.ravel(errors), "norm").pvalue > 1e-3


def test_the_initial_state_is_drawn_from_its_belief():
    model = duffing(initial_state=[0.01, -0.2], initial_sd=[[0.002, 0.0], [0.03, 0.04]])
    starts = jax.vmap(lambda key: sid.simulate(model, QUIET[:1], key=key).states[0])(jax.random.split(KEY, 20_000))
    np.testing.assert_allclose(starts.mean(axis=0), [0.01, -0.2], rtol=0.01)
    np.testing.assert_allclose(np.cov(starts.T), [[4e-6, 6e-5], [6e-5, 25e-4]], rtol=0.05)


def test_substeps_follow_the_fastest_mode():
    model = duffing(stiffness=4e6, damping=0.0, cubic=0.0, initial_state=[1.0, 0.0], measures="displacement")
    np.testing.assert_allclose(sid.simulate(model, QUIET[:5]).outputs[:, 0], np.cos(2000 * QUIET.times[:5]), atol=0.01)
    assert sid.run(sid.filters.extended(), model, QUIET).status.ok


def test_an_unstable_count_is_refused_with_one_that_works():
    model = duffing(stiffness=4e5, damping=20.0, cubic=0.0, initial_state=[1.0, 0.0])
    with pytest.raises(ValueError, match="RungeKutta with 2 sub-step.* is unstable") as refusal:
        sid.simulate(model, QUIET, scheme=sid.schemes.RungeKutta(2))
    count = int(re.search(r"substeps=(\d+)", str(refusal.value))[1])
    ours, exact = (
        sid.simulate(model, QUIET, scheme=s).states[:, 0] for s in (sid.schemes.RungeKutta(count), sid.schemes.Exact())
    )
    np.testing.assert_allclose(ours, exact, atol=0.005)


def test_failures_are_named():
    with pytest.raises(ValueError, match=r"diverged at sample \d+"):
        sid.simulate(duffing(cubic=-1e6, initial_state=[1.0, 0.0]), QUIET)
    with pytest.raises(ValueError, match="needs a linear model"):
        sid.simulate(duffing(), QUIET, scheme=sid.schemes.Exact())
