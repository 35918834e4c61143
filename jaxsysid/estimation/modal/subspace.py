"""Stochastic subspace identification: from outputs alone to the poles of a model of any order.

Stack the outputs at successive lags into a past and a future. What the past tells of the future has the rank of
the system, and its columns span the observability matrix, whose shift by one lag gives the state matrix. The
covariance-driven form factors their cross-covariance. The data-driven form projects the future on the past, and
here weights it as canonical variate analysis does (Van Overschee and De Moor, 1996). The projection comes from the
same covariances: much faster than by QR, and accurate down to a millionth of the outputs' size.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

BLOCKS = 10
_MOST_ROWS_AT_ONCE = 5000


class Poles(NamedTuple):
    """The oscillating poles of one model."""

    poles: Complex[np.ndarray, " poles"]
    """In rad/s."""
    shapes: Complex[np.ndarray, "channels poles"]
    strengths: Float[np.ndarray, " poles"]
    """The canonical correlation between past and future that each carries."""


def block_covariances(values: np.ndarray, lags: int) -> Float[np.ndarray, "blocks rows rows"]:
    """What each of `BLOCKS` parts of the record adds to the covariance of [past, future]."""
    windows = np.lib.stride_tricks.sliding_window_view(values, 2 * lags, axis=0).transpose(0, 2, 1)
    size = 2 * lags * values.shape[1]
    sums = np.zeros((BLOCKS, size, size))
    for total, block in zip(sums, np.array_split(windows, BLOCKS), strict=True):
        for first in range(0, len(block), _MOST_ROWS_AT_ONCE):
            rows = np.ascontiguousarray(block[first : first + _MOST_ROWS_AT_ONCE].reshape(-1, size))
            total += rows.T @ rows
    return sums / len(windows)


def _whitening(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maps to uncorrelated variables and back. Channels may repeat each other."""
    variances, directions = np.linalg.eigh(covariance)
    real = variances > 1e-13 * variances[-1]
    return (directions[:, real] / np.sqrt(variances[real])).T, directions[:, real] * np.sqrt(variances[real])


@dataclass(frozen=True)
class Realisation:
    observability: np.ndarray
    """Its first n columns are those of the model of order n."""
    reach: np.ndarray
    """From the whitened past to the states."""
    whiten_future: np.ndarray
    channels: int
    dt: float

    @staticmethod
    def of(covariance: np.ndarray, channels: int, dt: float, method: str) -> "Realisation":
        (past, _), (cross, future) = (np.hsplit(rows, 2) for rows in np.vsplit(covariance, 2))
        (whiten_past, _), (whiten_future, colour_future) = _whitening(past), _whitening(future)
        if method == "data":
            left, sizes, right = np.linalg.svd(whiten_future @ cross @ whiten_past.T, full_matrices=False)
            left = colour_future @ left
        else:
            left, sizes, right = np.linalg.svd(cross)
            right = right @ whiten_past.T
        return Realisation(left * np.sqrt(sizes), np.sqrt(sizes)[:, None] * right, whiten_future, channels, dt)

    def poles(self, order: int) -> Poles:
        seen = self.observability[:, :order]
        values, vectors = np.linalg.eig(np.linalg.lstsq(seen[: -self.channels], seen[self.channels :])[0])
        swinging = np.imag(values) > 0
        modes, reaches = seen @ vectors[:, swinging], np.linalg.pinv(vectors)[swinging] @ self.reach[:order]
        strengths = np.linalg.norm(self.whiten_future @ modes, axis=0) * np.linalg.norm(reaches, axis=1)
        # The complex logarithm takes the angle in all four quadrants.
        return Poles(
            np.log(values[swinging].astype(complex)) / self.dt, modes[: self.channels].astype(complex), strengths
        )


def chance_correlation(values: np.ndarray, lags: int) -> float:
    """The largest canonical correlation that white noise shows between a past and a future of this size."""
    # Noise whose level varies is worth fewer samples, and its kurtosis says how many.
    samples = len(values) / max(1, np.mean(values**4) / 3)
    share = min(lags * values.shape[1] / samples, 0.5)
    return float(2 * np.sqrt(share * (1 - share)))
