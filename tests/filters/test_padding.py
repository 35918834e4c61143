"""A plain call pads the record, and one under `jit` does not. No filter may tell the difference."""

import jax
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.filters.named import BY_NAME
from tests.support import KEY, approx, duffing, duffing_record

MODEL, LENGTH = duffing(measurement_noise=0.1), 70


def named(name):
    """With its default scheme: Runge-Kutta cannot take the step of no length that lies between two added samples."""
    if name in ("extended", "unscented", "ltl", "mtrl"):
        return BY_NAME[name]()
    return BY_NAME[name](64, *[["spring"]] * (name == "rao_blackwellised"))


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name != "look_ahead")) for name in BY_NAME if name != "kalman"],
)
def test_padding_changes_no_number(name):
    def numbers(record):
        run = sid.run(named(name), MODEL, record, key=KEY)
        return run.log_likelihood, run.mean, run.covariance

    record = duffing_record(LENGTH)
    for padded, plain in zip(numbers(record), jax.jit(numbers)(record), strict=True):
        np.testing.assert_allclose(padded, plain, rtol=1e-6, atol=1e-12, equal_nan=False)


@pytest.mark.slow
def test_padding_changes_no_gradient_through_the_guides():
    @jax.jit
    @jax.grad
    def slope(cubic, record):
        filter = sid.filters.look_ahead(16, scheme=sid.schemes.RungeKutta(1))
        return sid.run(filter, MODEL.replace({"cubic": cubic}), record, key=KEY, keep=()).log_likelihood

    record = duffing_record(LENGTH)
    assert slope(3e5, record._padded()) == approx(slope(3e5, record), rel=1e-5, abs=0)
