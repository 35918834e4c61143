import jax
import numpy as np
import pytest
import scipy.interpolate

import jaxsysid as sid
from tests.support import approx


@pytest.mark.parametrize("count", [2, 3, 4, 9])
@pytest.mark.parametrize("traced", [False, True])
def test_cubic_hold_is_scipys_spline(count, traced):
    rng = np.random.default_rng(0)
    times, inputs = np.cumsum(rng.uniform(0.2, 1, count)), rng.normal(size=(count, 2))

    def between(times, inputs):
        record = sid.Record(inputs, times=times)
        intervals = [record.sample(k + 1).since(record.sample(k)) for k in range(count - 1)]
        return [interval.input(0.3 * interval.length) for interval in intervals]

    expected = scipy.interpolate.CubicSpline(times, inputs)(times[:-1] + 0.3 * np.diff(times))
    np.testing.assert_allclose((jax.jit(between) if traced else between)(times, inputs), expected)


def test_a_late_start_keeps_its_interval_in_float32():
    record = sid.Record(np.zeros(3), dt=1e-4, start=86_400.0)
    with jax.enable_x64(False):
        assert record.sample(2).since(record.sample(1)).length == np.float32(1e-4)


def test_a_record_owns_its_values_and_reads_masks_as_missing():
    values = np.ma.array([1, 2, 3], mask=[0, 1, 0])
    inputs = np.ones(3)
    record = sid.Record(inputs, values, times=[0.1, 0.2, 0.3])
    inputs[:] = 0
    assert record.inputs.sum() == 3
    np.testing.assert_array_equal(record[1:].outputs[:, 0], [np.nan, 3])
    assert record.evenly_spaced
    assert record.dt == approx(0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": [1, np.nan, 3], "dt": 1, "input_names": ["force"]}, "'force' is NaN or infinite at sample 1"),
        ({"outputs": [1, np.inf], "dt": 1}, "infinite at sample 1"),
        ({"inputs": [1, 2], "outputs": [1, 2, 3], "dt": 1}, r"inputs \(2, 1\) and outputs \(3, 1\)"),
        ({"outputs": np.ones((2, 2, 2)), "dt": 1}, r"received \(2, 2, 2\)"),
        ({"outputs": [], "dt": 1}, "not be empty"),
        ({"outputs": ["a"], "dt": 1}, "real numbers only"),
        ({"outputs": [1j], "dt": 1}, "real numbers only"),
        ({"outputs": [1, 2]}, "either dt"),
        ({"outputs": [1, 2], "dt": 0}, "positive"),
        ({"outputs": [1, 2, 3], "times": [0, 2, 2]}, "sample 2 is at 2.0 after 2.0"),
        ({"outputs": [1, 2], "dt": 1, "hold": "cubik"}, "Did you mean 'cubic'"),
        ({"outputs": [1, 2], "dt": 1, "output_names": ["a", "b"]}, "one entry for each of 1 channels"),
    ],
)
def test_bad_records_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sid.Record(**arguments)


def test_a_long_even_record_has_scipys_spline():
    values = 1e3 + np.random.default_rng(0).normal(size=(12_000, 2))
    times = 0.01 * np.arange(len(values))
    expected = scipy.interpolate.CubicSpline(times, values)(times, 1)
    np.testing.assert_allclose(sid.Record(values, dt=0.01).sample(slice(None)).slope, expected, atol=1e-7)
