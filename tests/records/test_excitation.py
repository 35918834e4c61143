import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from jaxsysid.records import excitation
from tests.support import KEY, approx

TIMES = 3 + np.arange(4000) / 200


def test_harmonic():
    np.testing.assert_allclose(
        excitation.harmonic([0, 0.125, 0.25], amplitude=2, frequency=2, phase=np.pi / 2), [0, -2, 0], atol=1e-12
    )


def test_multisine_has_equal_lines_in_its_band_and_can_be_sampled_anywhere():
    options = {"band": (2, 5), "rms": 3.0, "period": 10, "key": KEY}
    signal = excitation.multisine(TIMES, **options)
    expected = np.zeros(1001)
    expected[20:51] = 3 / np.sqrt(2 * 31)
    np.testing.assert_allclose(np.abs(np.fft.rfft(signal[:2000], norm="forward")), expected, atol=1e-10)
    uneven = np.sort(np.random.default_rng(0).choice(4000, 900, replace=False))
    np.testing.assert_allclose(excitation.multisine(TIMES[uneven], **options), signal[uneven], atol=1e-8)


def test_band_limited_noise_is_gaussian_and_confined():
    signal = excitation.band_limited_noise(TIMES, band=(10, 80), rms=2.0, key=KEY)
    spectrum, hertz = np.abs(np.fft.rfft(signal)), np.fft.rfftfreq(4000, 1 / 200)
    assert spectrum[(hertz < 9.99) | (hertz > 80.01)].max() < 1e-8
    assert scipy.stats.kstest(signal[::2] / 2, "norm").pvalue > 1e-3


def test_base_motion_columns_are_derivatives_of_each_other():
    acceleration, velocity, displacement = excitation.fourier_base_motion(
        TIMES, fundamental=0.3, harmonics=4, peak=1e-3, key=KEY
    ).T
    assert np.abs(displacement).max() == approx(1e-3, rel=1e-3)
    for value, rate in ((displacement, velocity), (velocity, acceleration)):
        np.testing.assert_allclose(np.gradient(value, TIMES)[1:-1], rate[1:-1], atol=1e-3 * np.abs(rate).max())


def test_ground_motion_is_converted_to_si_and_ends():
    quake = sid.Record(outputs=[0.0, 0.1, 0.2, 0.3], dt=1, output_units=["g"])
    np.testing.assert_allclose(excitation.ground_motion([0.5, 3, 4], quake), [0.4903325, 2.941995, 0])
    np.testing.assert_allclose(excitation.ground_motion([1, 3], quake, peak=6), [2, 6])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: excitation.harmonic(TIMES, amplitude=1, frequency=150), "up to 100 Hz"),
        (lambda: excitation.multisine(TIMES, band=(1.01, 1.02), rms=1, key=KEY), "holds no multiple of 0.05 Hz"),
        (
            lambda: excitation.ground_motion(TIMES, sid.Record(outputs=[1, 2], dt=1, output_units=["cm/s"])),
            "unit is 'cm/s'",
        ),
    ],
)
def test_bad_excitations_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
