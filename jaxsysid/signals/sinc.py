"""The low-pass filter that decimates, interpolates and delays."""

import numpy as np
from jaxtyping import Float


def windowed_sinc(
    distances: Float[np.ndarray, " taps"], cut: float, reach: float, beta: float
) -> Float[np.ndarray, " taps"]:
    """The taps at these distances from the centre, in samples. They add up to one.

    Args:
        cut: Where the gain is a half, as a share of the Nyquist frequency.
        reach: The half width of Kaiser's window, in samples.
        beta: Its shape. A larger one stops more, over a wider transition.
    """
    inside = np.maximum(1 - (distances / reach) ** 2, 0)
    taps = np.where(np.abs(distances) <= reach, np.sinc(cut * distances) * np.i0(beta * np.sqrt(inside)), 0)
    return taps / taps.sum()
