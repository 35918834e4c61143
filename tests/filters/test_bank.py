import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.filters import FilterWarning
from tests.support import EXACT, KEY, approx, duffing, duffing_record, linear_model, linear_record, textbook_kalman

BOOTSTRAP = sid.filters.bootstrap(256, scheme=sid.schemes.ItoTaylor())
EXTENDED = sid.filters.extended(scheme=sid.schemes.ItoTaylor())
CUBICS = np.linspace(2e5, 5e5, 7)

# These small clouds do collapse on this record, and say so.
pytestmark = pytest.mark.filterwarnings("ignore:The cloud collapsed")


@pytest.fixture(scope="module")
def record():
    return duffing_record()


def test_threads_chunks_and_jit_give_the_same_bank(record):
    def bank(cubics, chunk_size=None):
        return sid.run_bank(BOOTSTRAP, duffing(), {"cubic": cubics}, record, key=KEY, chunk_size=chunk_size)

    plain = bank(CUBICS)
    assert plain.log_likelihood.shape == plain.weights.shape == (7,)
    assert plain.weight_history.shape == plain.effective_size.shape == (200, 7)
    for other in (jax.jit(bank)(CUBICS), jax.jit(lambda: bank(CUBICS, 3))()):
        for ours, theirs in zip(jax.tree.leaves(plain), jax.tree.leaves(other), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)
    assert len(set(np.asarray(bank(np.full(7, 3e5)).log_likelihood))) == 7


@pytest.mark.slow
def test_precision_reaches_the_threads(record):
    with jax.enable_x64(False):
        narrow = sid.run_bank(EXTENDED, duffing(), {"cubic": CUBICS}, record)
    wide = sid.run_bank(EXTENDED, duffing(), {"cubic": CUBICS}, record)
    assert (narrow.weights.dtype, wide.weights.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(narrow.log_likelihood, wide.log_likelihood, atol=0.01)
    assert wide.log_likelihood[3] == approx(sid.run(EXTENDED, duffing(cubic=CUBICS[3]), record).log_likelihood)


@pytest.mark.parametrize("filter", [EXTENDED, BOOTSTRAP], ids=["extended", "bootstrap"])
@pytest.mark.slow
def test_a_failure_does_not_reach_the_gradient_of_a_shared_parameter(filter, record):
    @jax.jit
    @jax.grad
    def slopes(values):
        bank = sid.run_bank(
            filter, duffing(damping=values["damping"]), {"cubic": values["cubic"]}, record, key=KEY, keep=()
        )
        return bank.log_likelihood[:2].sum()

    healthy, spoilt = (slopes({"damping": 1.0, "cubic": jnp.array([3e5, 4e5, last])}) for last in (5e5, -1e12))
    assert np.isfinite(healthy["damping"])
    assert healthy["damping"] != 0
    assert spoilt["damping"] == approx(healthy["damping"])
    np.testing.assert_allclose(spoilt["cubic"], healthy["cubic"])


@pytest.mark.slow
def test_several_devices_give_the_same_bank_and_gradient(record):
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
jax.config.update("jax_enable_x64", True)
from tests.filters.test_bank import *
record = duffing_record()
bank = sid.run_bank(BOOTSTRAP, duffing(), {"cubic": CUBICS}, record, key=KEY)
print(*np.asarray(bank.log_likelihood), bank.mean[-1, 0], total_slope(record))
"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ | {"PYTHONPATH": "."}
    )
    assert printed.returncode == 0, printed.stderr
    bank = sid.run_bank(BOOTSTRAP, duffing(), {"cubic": CUBICS}, record, key=KEY)
    expected = [*bank.log_likelihood, bank.mean[-1, 0], total_slope(record)]
    np.testing.assert_allclose(np.array(printed.stdout.split(), float), expected, rtol=1e-6)


def total_slope(record):
    def total(damping):
        return sid.run_bank(EXTENDED, duffing(damping=damping), {"cubic": CUBICS}, record, keep=()).log_likelihood.sum()

    return jax.jit(jax.grad(total))(1.0)


def test_every_filter_failing_is_an_error_and_one_is_a_warning(record):
    with pytest.raises(ValueError, match=r"Every filter failed. Filter 0 diverged at sample \d+"):
        sid.run_bank(EXTENDED, duffing(), {"cubic": np.full(7, -1e14)}, record)
    with pytest.warns(FilterWarning, match=r"unstable here.*substeps=\d+"):
        sid.run_bank(EXTENDED, duffing(), {"stiffness": [158.0, 1e6]}, record)


@pytest.mark.parametrize(
    ("candidates", "options", "message"),
    [
        ({"cubik": CUBICS}, {}, "Unknown parameter 'cubik'. Did you mean 'cubic'"),
        ({"cubic": CUBICS, "mass": [1, 2]}, {}, r"cubic \(7,\), mass \(2,\)"),
        ({"cubic": np.ones((3, 2))}, {}, r"must have the shape \(3,\); received \(3, 2\)"),
        ({"cubic": []}, {}, "one value for each filter"),
        ({"cubic": 3.0}, {}, "one value for each filter"),
        ({}, {}, "at least one parameter"),
        ({"cubic": CUBICS}, {"prior": [1, 2]}, r"prior must have the shape \(7,\)"),
        ({"cubic": CUBICS}, {"prior": -CUBICS}, "not negative"),
        ({"cubic": CUBICS}, {"keep": ["beliefs"]}, "run one candidate"),
        ({"cubic": CUBICS}, {"chunk_size": 0}, "chunk_size must be a whole number"),
    ],
)
def test_bad_arguments_are_named(record, candidates, options, message):
    with pytest.raises(ValueError, match=message):
        sid.run_bank(EXTENDED, duffing(), candidates, record, **options)


def test_the_filters_of_a_bank_are_independent_and_unbiased():
    model, count = linear_model(), 4000
    record, filter = linear_record(model)[:10], sid.filters.bootstrap(64, scheme=EXACT)
    same = {"state_matrix[1,0]": np.full(count, -9.0)}
    errors = np.asarray(sid.run_bank(filter, model, same, record, key=KEY, keep=()).log_likelihood)
    errors = errors - textbook_kalman(model, record).log_likelihood
    assert abs(np.exp(errors).mean() - 1) < 4 * np.exp(errors).std() / np.sqrt(count)
    assert len(set(errors)) == count
    # Neighbours, and filters that hold the same place in two shares.
    for lag in (1, 2, 3, 32, count // 4, count // 2):
        assert abs(np.corrcoef(errors[lag:], errors[:-lag])[0, 1]) < 4 / np.sqrt(count - lag)
