"""What no filter may tell apart. These comparisons are exact, so they are quick, and they cover every named filter."""

import functools
import json

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxsysid as sid
from jaxsysid.compiler.switch import plain
from jaxsysid.filters.named import BY_NAME
from jaxsysid.numerics import random
from tests.filters import fixed_key
from tests.filters.fixed_key import model_for, named, numbers, record_for
from tests.support import KEY, approx

STORED = json.loads(fixed_key.STORED.read_text("utf-8"))
# In standard deviations. Normal draws are made in float32, and two programs may round them differently.
ROUNDING = 1e-5
every_filter = pytest.mark.parametrize("name", BY_NAME)
called_plainly = functools.cache(fixed_key.run_of)


def assert_same(found, expected):
    assert np.all(found.status.ok)
    sd = np.sqrt(np.diagonal(expected.covariance, axis1=1, axis2=2))
    assert abs(found.log_likelihood - expected.log_likelihood) < ROUNDING
    assert np.abs((found.mean - expected.mean) / sd).max() < ROUNDING
    assert np.abs((found.covariance - expected.covariance) / (sd[:, :, None] * sd[:, None])).max() < ROUNDING


def under_jit(name):
    record = record_for(name)
    assert len(record._padded()) > len(record)
    # LLVM's optimisation is most of the wait, and is not what is tested.
    hastily = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
    return hastily(lambda record: sid.run(named(name), model_for(name), record, key=KEY))(record)


@every_filter
def test_the_numbers_for_a_fixed_key_have_not_moved(name):
    for quantity, found in numbers(called_plainly(name)).items():
        assert found == approx(STORED[name][quantity], rel=ROUNDING), quantity


@every_filter
def test_a_plain_call_which_pads_the_record_equals_jit_which_does_not(name):
    assert_same(called_plainly(name), under_jit(name))


@every_filter
def test_the_fast_path_equals_plain_jit_vmap_and_scan(name):
    fast = called_plainly(name)
    with plain(True):
        assert_same(fast, under_jit(name))


@every_filter
def test_a_bank_equals_single_runs(name):
    filter, model, record, stiffnesses = named(name), model_for(name), record_for(name), [140.0, 158.0, 175.0]
    bank = sid.run_bank(filter, model, {"stiffness": stiffnesses}, record, key=KEY)
    alone = [
        sid.run(filter, model.replace({"stiffness": value}), record, key=random.derive(KEY, slot, random.Stream.BANK))
        for slot, value in enumerate(stiffnesses)
    ]
    heights = np.array([run.log_likelihood for run in alone])
    np.testing.assert_allclose(bank.log_likelihood, heights, 0, ROUNDING, equal_nan=False)
    mixed = special.softmax(heights) @ np.array([run.mean[-1] for run in alone])
    np.testing.assert_allclose(bank.mean[-1], mixed, ROUNDING, equal_nan=False)


@functools.cache
def by_many_particles(linear):
    """The log-likelihood and the last moments, from a bootstrap filter in NumPy."""
    name, rng, count = "kalman" if linear else "bootstrap", np.random.default_rng(1), 200_000
    record, height = record_for(name), 0.0
    states = fixed_key.START_SD[:, None] * rng.normal(size=(2, count))
    for index, (time, (measured,)) in enumerate(zip(record.times, record.outputs, strict=True)):
        if index:
            states = fixed_key.moved(states, time - fixed_key.DT, fixed_key.cubic_for(name), rng)
        if not np.isnan(measured):
            weights = stats.norm.pdf(measured, states[1], fixed_key.SENSOR_NOISE)
            height += np.log(weights.mean())
            places = (rng.uniform() + np.arange(count)) / count
            states = states[:, np.searchsorted(np.cumsum(weights) / weights.sum(), places).clip(max=count - 1)]
    return height, states.mean(axis=1), states.std(axis=1)


def over_keys(name):
    keys = range(1, 201 if hasattr(named(name).predict, "particles") else 2)
    runs = [numbers(fixed_key.run_of(name, key)) for key in keys]
    return {quantity: np.array([run[quantity] for run in runs]) for quantity in STORED[name]}


def assert_usual(name, found):
    for quantity, values in found.items():
        apart = np.abs(STORED[name][quantity] - values.mean(axis=0))
        assert np.all(apart <= 4 * values.std(axis=0) + ROUNDING * np.abs(values[0])), quantity


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BY_NAME if name != "convolution"])
def test_the_stored_numbers_are_those_of_a_right_filter(name):
    """Over many keys the likelihood and the moments are right, and the stored key's are usual among them."""
    (height, mean, sd), found = by_many_particles(name == "kalman"), over_keys(name)
    ratios = np.exp(found["log_likelihood"] - height)
    # The allowances are for the reference's own error, a Gaussian filter's approximation and the bias of few particles.
    assert abs(ratios.mean() - 1) < 0.2 + 3.5 * ratios.std() / np.sqrt(len(ratios))
    assert found["last_mean"].mean(axis=0) / sd == approx(mean / sd, abs=0.15)
    assert found["last_sd"].mean(axis=0) == approx(sd, rel=0.15)
    assert_usual(name, found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cloud collapsed")  # As one of 200 clouds of 64 may.
def test_the_stored_numbers_are_those_of_a_convolution_filter_whose_kernels_vanish():
    """Its kernels are noise that the model lacks, so it is right only as particles are added."""
    name, (height, mean, sd) = "convolution", by_many_particles(False)
    found = over_keys(name)
    assert_usual(name, found)
    many = numbers(sid.run(BY_NAME[name](2**18), model_for(name), record_for(name), key=KEY))
    assert abs(many["log_likelihood"] - height) < 0.1 * abs(found["log_likelihood"].mean() - height)
    assert many["last_mean"] / sd == approx(mean / sd, abs=0.15)
    assert many["last_sd"] == approx(sd, rel=0.15)


@pytest.mark.slow
def test_padding_changes_no_gradient_through_the_guides():
    @jax.jit
    @jax.grad
    def slope(cubic, record):
        filter = sid.filters.look_ahead(16, scheme=sid.schemes.RungeKutta(1))
        return sid.run(filter, model.replace({"cubic": cubic}), record, key=KEY, keep=()).log_likelihood

    model, record = model_for("look_ahead"), record_for("look_ahead")
    assert slope(3e5, record._padded()) == approx(slope(3e5, record), rel=1e-5, abs=0)
