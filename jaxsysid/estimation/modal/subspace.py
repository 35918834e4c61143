"""Stochastic subspace identification: from outputs alone to the poles of a model of any order.

Stack the outputs at successive lags into a past and a future. What the past tells of the future has the rank of
the system, and its columns span the observability matrix, whose shift by one lag gives the state matrix. The
covariance-driven form factors their cross-covariance. The data-driven form projects the future on the past through
a QR factorisation, and here weights it as canonical variate analysis does (Van Overschee and De Moor, 1996).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

BLOCKS = 10
_MOST_ROWS_AT_ONCE = 20_000


class Poles(NamedTuple):
    """The oscillating poles of one model."""

    poles: Complex[np.ndarray, " poles"]
    """In rad/s."""
    shapes: Complex[np.ndarray, "channels poles"]
    strengths: Float[np.ndarray, " poles"]
    """The canonical correlation between past and future that each carries."""


def block_factors(values: np.ndarray, lags: int) -> list[np.ndarray]:
    """For each of `BLOCKS` parts of the record, the triangular factor of its rows of [past, future]."""
    windows = np.lib.stride_tricks.sliding_window_view(values, 2 * lags, axis=0).transpose(0, 2, 1)
    factors = []
    for block in np.array_split(windows, BLOCKS):
        factor = np.zeros((0, 2 * lags * values.shape[1]))
        for first in range(0, len(block), _MOST_ROWS_AT_ONCE):
            rows = block[first : first + _MOST_ROWS_AT_ONCE]
            factor = np.linalg.qr(np.vstack([factor, rows.reshape(len(rows), -1)]), mode="r")
        factors.append(factor / np.sqrt(len(windows)))
    return factors


def _whitened(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An orthonormal basis of the columns, and the maps to it and back. Channels may repeat each other."""
    basis, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    real = sizes > 1e-9 * sizes[0]
    return basis[:, real], directions[real] / sizes[real, None], directions[real].T * sizes[real]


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
    def of(factors: list[np.ndarray], channels: int, dt: float, method: str) -> "Realisation":
        past, future = np.split(np.linalg.qr(np.vstack(factors), mode="r"), 2, axis=1)
        (past_basis, whiten_past, _), (future_basis, whiten_future, colour_future) = _whitened(past), _whitened(future)
        if method == "data":
            left, sizes, right = np.linalg.svd(future_basis.T @ past_basis, full_matrices=False)
            left = colour_future @ left
        else:
            left, sizes, right = np.linalg.svd(future.T @ past)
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
