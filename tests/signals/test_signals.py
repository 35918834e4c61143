"""Each is compared with SciPy's, or with a signal whose answer is known."""

import numpy as np
import pytest
from scipy import signal

from jaxsysid.signals import correlation, filling, spectra, tones
from jaxsysid.signals.sinc import windowed_sinc

NOISE = np.random.default_rng(0).normal(size=(1000, 2))
ROWS = np.arange(1000.0)
WAVE = np.sin(0.3 * ROWS) + 0.5 * np.cos(0.11 * ROWS)


@pytest.mark.parametrize("count", [2, 50, 51])
@pytest.mark.parametrize("share", [0.05, 0.2, 1.0])
def test_the_taper_is_tukey_s(count, share):
    np.testing.assert_allclose(spectra.tukey(count, share), signal.windows.tukey(count, share), atol=1e-14)


@pytest.mark.parametrize("length", [64, 65, 1000])
@pytest.mark.parametrize("centred", [False, True])
def test_the_density_is_welch_s(length, centred):
    frequencies, powers = spectra.welch(NOISE + 1, 0.01, length, 20, centred=centred)
    expected = signal.welch(NOISE + 1, 100, "hann", length, length - 20, detrend=centred and "constant", axis=0)
    np.testing.assert_allclose(frequencies, expected[0][1:])
    np.testing.assert_allclose(powers, expected[1][1:], rtol=1e-9)


def test_the_periodogram_is_scipy_s():
    window = signal.windows.tukey(1000, 0.2)
    expected = signal.periodogram(NOISE, 1, window, 4000, False, return_onesided=False, axis=0)[1][:2001]
    np.testing.assert_allclose(spectra.periodogram(NOISE, 0.2, 4), expected * (window @ window), rtol=1e-8)


def test_lagged_products_are_a_correlation_with_the_second_signal_earlier():
    first, second = NOISE.T
    np.testing.assert_allclose(correlation.lagged_products(first, second, 999), signal.correlate(first, second))
    own = correlation.own_products(NOISE, range(5))
    np.testing.assert_allclose(own, correlation.lagged_products(NOISE, NOISE, 4)[4:])


def test_a_finer_correlation_finds_a_lag_between_samples():
    late, early = (np.exp(-(((ROWS - centre) / 6) ** 2)) for centre in (502.375, 500))
    assert correlation.lagged_products(late, early, 40, finer=8).argmax() - 40 == 8 * 2.375


def test_the_sinc_is_firwin_s_and_delays_by_any_fraction():
    places = np.arange(-20.0, 21)
    expected = signal.firwin(41, 0.3, window=("kaiser", 7))
    np.testing.assert_allclose(windowed_sinc(places, 0.3, 20, 7), expected, atol=1e-14)
    delayed = np.convolve(np.sin(0.3 * ROWS), windowed_sinc(places - 0.4, 1, 16, 9), "valid")
    np.testing.assert_allclose(delayed, np.sin(0.3 * (ROWS[20:-20] - 0.4)), atol=1e-4)


@pytest.mark.parametrize(
    ("fill", "lost", "error"),
    [
        (filling.by_line, ROWS % 10 == 5, 0.05),
        (filling.by_spline, ROWS % 10 == 5, 1e-3),
        (filling.upsampled, ROWS % 4 > 0, 1e-3),
        (lambda values: filling.by_recursion(values, np.zeros((1000, 0))), (ROWS > 400) & (ROWS < 415), 1e-3),
    ],
)
def test_filling_restores_a_smooth_signal(fill, lost, error):
    np.testing.assert_allclose(fill(np.where(lost, np.nan, WAVE))[50:-50], WAVE[50:-50], atol=error)


@pytest.mark.parametrize("fill", [filling.by_line, filling.by_spline])
def test_beyond_the_known_samples_a_filling_keeps_their_end_values(fill):
    np.testing.assert_allclose(fill(np.array([np.nan, 1, 2, 3, 4, np.nan])), [1, 1, 2, 3, 4, 4])


@pytest.mark.parametrize("finer", [1, 4])
def test_a_tone_stands_out_of_a_sloping_background_where_its_power_does_not(finer):
    red = signal.lfilter([1], [1, -0.99], NOISE[:, 0]) + 0.5 * np.sin(2 * np.pi * 0.3 * ROWS)
    lines = tones.Lines.of(red, 41, finer=finer)
    assert lines.power.argmax() < 20 * finer
    assert lines.height[20 * finer :].argmax() + 20 * finer == pytest.approx(300 * finer, abs=1)
