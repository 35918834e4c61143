"""A linear recursion on a signal's own past and on the inputs, which tells what each sample should be."""

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solveh_banded

Signal = Float[np.ndarray, " samples"]
Rows = Int[np.ndarray, " rows"]

FEWEST = 100
"""Samples from which one can be fitted."""
ORDER = 20
FINEST = 3e-4
"""No sensor is taken to be finer than this share of its signal, so a noise-free simulation has a scale too."""
_INPUT_LAGS, _INPUT_LEADS = 12, 3
_MOST_FITTED = 6000


def fitted_recursion(values: Signal, inputs: np.ndarray, usable: np.ndarray) -> tuple[Signal, Signal]:
    """The filter that whitens the output, and what the inputs and a constant explain of its result."""
    order = min(ORDER, len(values) // 20)
    lags = min(_INPUT_LAGS, len(values) // (20 * max(inputs.shape[1], 1)))
    past = sliding_window_view(np.pad(values, (order, 0), mode="edge"), order + 1)[:, ::-1]
    padded = np.pad(inputs, ((lags, _INPUT_LEADS), (0, 0)), mode="edge")
    drive = sliding_window_view(padded, lags + _INPUT_LEADS + 1, axis=0)
    rows = order + np.flatnonzero(usable[order:])
    rows = rows[:: -(-len(rows) // _MOST_FITTED)]
    table = np.hstack([past[rows, 1:], drive[rows].reshape(len(rows), -1), np.ones((len(rows), 1))])
    gram = table.T @ table
    gram += (len(rows) * FINEST**2 + 1e-13 * np.diagonal(gram)) * np.eye(len(gram))
    weights = np.linalg.solve(gram, table.T @ values[rows])
    taps = weights[order:-1].reshape(drive.shape[1:])
    driven = weights[-1] + sum(np.correlate(u, tap, "valid") for u, tap in zip(padded.T, taps, strict=True))
    return np.append(1, -weights[:order]), driven + np.zeros(len(values))


class Whitener:
    """Least squares for values added to samples. Residuals exist from the filter's order on."""

    def __init__(self, taps: Signal, driven: Signal) -> None:
        self.taps, self.driven, self.order = taps, driven, len(taps) - 1
        self.overlap = np.append(np.correlate(taps, taps, "full")[self.order :], 0)

    def residuals(self, values: Signal) -> Signal:
        errors = np.convolve(values, self.taps)[: len(values)] - self.driven
        errors[: self.order] = 0
        return errors

    def pulls(self, residuals: Signal) -> Signal:
        return np.correlate(np.pad(residuals, (0, self.order)), self.taps, "valid")

    def between(self, first: Rows, second: Rows) -> np.ndarray:
        return self.overlap[np.minimum(np.abs(first - second), self.order + 1)]

    def filled(self, values: Signal, rows: Rows) -> Signal:
        """With these samples where the others put them."""
        if not len(rows):
            return values
        bands = np.array([self.between(rows, np.roll(rows, -k)) for k in range(min(self.order + 1, len(rows)))])
        bands[0] *= 1 + 1e-9
        values = values.copy()
        values[rows] -= solveh_banded(bands, self.pulls(self.residuals(values))[rows], lower=True)
        return values

    def doubts(self, rows: Rows, free: Rows) -> np.ndarray:
        """The sd of what `filled` puts at these rows, for residuals of unit sd, if all of `free` are filled."""
        near = np.searchsorted(free, rows)[:, None] + np.arange(-5, 6)
        places = np.where((near >= 0) & (near < len(free)), free[near % len(free)], -100 * (6 + np.arange(1, 12)))
        gram = self.between(places[:, :, None], places[:, None]) + 1e-9 * self.overlap[0] * np.eye(11)
        return np.sqrt(np.linalg.inv(gram)[:, 5, 5])
