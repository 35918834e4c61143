"""Sums of products of signals with others that are shifted in time. Nothing is centred or scaled here."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

Values = Float[np.ndarray, "samples *channels"]


def lagged_products(first: Values, second: Values, reach: int, finer: int = 1) -> Float[np.ndarray, "lags *channels"]:
    """Of `first` with `second` so much earlier. The channels broadcast.

    The lags run from `-reach` to `reach`, in steps of which `finer` make a sample.
    """
    # A power of two is quickest. Between samples the sums depend on the padding, so there it is one record's length.
    size = 1 << int(len(first) + reach).bit_length() if finer == 1 else 2 * len(first)
    spectrum = np.fft.rfft(first, size, axis=0) * np.fft.rfft(second, size, axis=0).conj()
    return finer * np.fft.irfft(spectrum, finer * size, axis=0)[np.arange(-reach, reach + 1)]


def own_products(values: Values, lags: Iterable[int]) -> Float[np.ndarray, "lags *channels"]:
    """Of each channel with its own past, summed directly, which is quicker for a few lags."""
    return np.array([np.einsum("s...,s...->...", values[lag:], values[: len(values) - lag]) for lag in lags])
