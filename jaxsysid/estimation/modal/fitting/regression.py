"""Weighted least squares for the poles, by variable projection.

Given the poles, every residue is linear. Each stretch of each setup has residues of its own, so only the poles need
a nonlinear search. All outputs share the weights over frequency, so their number costs almost nothing.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxsysid._caching import cached_property
from jaxsysid.estimation.modal.fitting.lines import Lines, Poles, pole_terms, smooth_terms

_RIDGE = 1e-11
_SETTLED = 0.02


class Noise(NamedTuple):
    """The variance at a line and an output is the product of the first two."""

    lines: Float[np.ndarray, " lines"]
    outputs: Float[np.ndarray, " outputs"]
    sharing: float
    """How many outputs have, in effect, the same noise."""


def stacked(values: Complex[np.ndarray, "lines ..."]) -> Float[np.ndarray, "parts ..."]:
    return np.concatenate([np.real(values), np.imag(values)])


def _by_drive(drives: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return (drives[:, :, None] * terms[:, None]).reshape(len(drives), -1)


class Regression:
    """Of one set of lines, for given poles. It works on outputs whose noise has been scaled to unit variance."""

    def __init__(self, lines: Lines, noise: Noise, poles: Poles) -> None:
        self.lines, self.noise, self.poles = lines, noise, poles
        weights = noise.lines[:, None] ** -0.5
        self._drives, (terms, self._slopes) = weights * lines.drives, pole_terms(lines.s, poles, lines.dt)
        smooth = _by_drive(self._drives, smooth_terms(lines.s, self._ends))
        table = stacked(np.hstack([_by_drive(self._drives, terms), smooth, weights * lines.trends]))
        self._sizes = np.maximum(np.sqrt(np.einsum("ij,ij->j", table, table)), 1e-150)
        self.table = np.divide(table, self._sizes, out=table)
        self._factor = np.linalg.cholesky(self.table.T @ self.table + _RIDGE * np.eye(len(self._sizes)))
        seen = stacked(weights * lines.outputs / np.sqrt(noise.outputs))
        self.weights = self.solve(self.table.T @ seen)
        self.left = seen - self.table @ self.weights
        self.cost = float(np.sum(self.left**2)) / noise.sharing

    @property
    def _ends(self) -> tuple[float, float]:
        return self.lines.s[0].imag, self.lines.s[-1].imag

    def solve(self, right: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve((self._factor, True), right, check_finite=False)

    def _pairs(self, weights: np.ndarray) -> Complex[np.ndarray, "drives poles outputs"]:
        drives, count = self.lines.drives.shape[1], len(self.poles)
        parts = (weights / self._sizes[:, None])[: 2 * drives * count].reshape(drives, count, 2, weights.shape[1])
        return parts[:, :, 0] + 1j * parts[:, :, 1]

    def residues(self, weights: np.ndarray | None = None) -> Complex[np.ndarray, "drives poles outputs"]:
        """In the record's units."""
        return self._pairs(self.weights if weights is None else weights) * np.sqrt(self.noise.outputs)

    def response(self, s: np.ndarray) -> Complex[np.ndarray, "drives lines outputs"]:
        """`G` for each input, and `T`, at these frequencies."""
        drives, terms = (
            self.lines.drives.shape[1],
            (pole_terms(s, self.poles, self.lines.dt)[0], smooth_terms(s, self._ends)),
        )
        plain = self.weights / self._sizes[:, None] * np.sqrt(self.noise.outputs)
        parts = np.split(plain, np.cumsum([drives * one.shape[1] for one in terms]))
        return sum(
            one @ part.reshape(drives, one.shape[1], plain.shape[1]) for one, part in zip(terms, parts, strict=False)
        )  # pyright: ignore[reportReturnType]

    @property
    def residuals(self) -> Complex[np.ndarray, "lines outputs"]:
        return self.left[: len(self.lines.s)] + 1j * self.left[len(self.lines.s) :]

    @property
    def unexplained(self) -> Float[np.ndarray, " outputs"]:
        """The share of each output's energy that the fit leaves."""
        left = self.noise.outputs * (self.noise.lines @ np.abs(self.residuals) ** 2)
        return left / np.maximum(np.sum(np.abs(self.lines.outputs) ** 2, axis=0), 1e-300)

    @cached_property
    def unfitted_residuals(self) -> Complex[np.ndarray, "lines outputs"]:
        """Enlarged by what the fit took from each line, so that they are as large as the noise."""
        pulls = np.sum((self.table @ self._inverse_factor.T) ** 2, axis=1).reshape(2, -1).mean(axis=0)
        return self.residuals / np.sqrt(1 - np.minimum(pulls, 0.9))[:, None]

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        return scipy.linalg.solve_triangular(self._factor, np.eye(len(self._factor)), lower=True)

    def worth(self, drives: slice = slice(None)) -> Float[np.ndarray, " poles"]:
        """How much the cost would rise without each pole's residues for these drives."""
        count = len(self.poles)
        places = np.arange(2 * count * self.lines.drives.shape[1]).reshape(-1, count, 2)[drives]
        places = places.transpose(1, 0, 2).reshape(count, -1)
        own, columns = self.weights[places], self._inverse_factor.T[places]
        rises = np.sum(own * np.linalg.solve(columns @ columns.transpose(0, 2, 1), own), axis=(1, 2))
        return rises / self.noise.sharing

    @cached_property
    def _motion(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms' slopes beyond what the terms span; their weights in the terms; and from poles to their weights."""
        slopes, residues = stacked(_by_drive(self._drives, self._slopes)), self._pairs(self.weights)
        spanned = self.solve(self.table.T @ slopes)
        turning = np.array([[np.real(residues), -np.imag(residues)], [np.imag(residues), np.real(residues)]])
        return slopes - self.table @ spanned, spanned, turning.transpose(4, 2, 3, 0, 1)

    def pull(self, left: np.ndarray) -> Float[np.ndarray, " twice_poles"]:
        """Of residuals on the real and imaginary parts of the poles."""
        beyond, _, turning = self._motion
        return (
            np.einsum("odria,odri->ra", turning, (left.T @ beyond).reshape(turning.shape[:-1])).ravel()
            / self.noise.sharing
        )

    def curvature(self) -> Float[np.ndarray, "twice_poles twice_poles"]:
        beyond, _, turning = self._motion
        form, flat = turning.shape[1:], turning.reshape(len(turning), -1)
        gram, both = (beyond.T @ beyond).reshape(2 * form[:-1]), (flat.T @ flat).reshape(2 * form)
        return np.einsum("drietj,driaetjb->ratb", gram, both).reshape(2 * form[1], -1) / self.noise.sharing

    def moved(self, left: np.ndarray, step: Float[np.ndarray, " twice_poles"]) -> np.ndarray:
        """The weights, if `left` were added to the outputs and the poles took this step."""
        _, spanned, turning = self._motion
        along = np.einsum("odria,ra->drio", turning, step.reshape(-1, 2)).reshape(-1, len(turning))
        return self.weights + self.solve(self.table.T @ left) - spanned @ along


def newton(curvature: np.ndarray, pull: np.ndarray, damping: float = 1e-10) -> np.ndarray:
    sizes = np.sqrt(np.maximum(np.diagonal(curvature), 1e-300))
    scaled = curvature / np.outer(sizes, sizes) + damping * np.eye(len(sizes))
    return (np.linalg.solve(scaled, (pull.T / sizes).T).T / sizes).T


def refined(fits: list[Regression], rounds: int) -> list[Regression]:
    """By the Levenberg-Marquardt method. Poles stay stable, and take no step much longer than their width."""
    spacing, damping = min(fit.lines.spacing for fit in fits), 1e-4
    top = max(fit.lines.s[-1].imag for fit in fits)
    for _ in range(rounds * bool(len(fits[0].poles))):
        poles, cost = fits[0].poles, sum(fit.cost for fit in fits)
        curvature = np.sum([fit.curvature() for fit in fits], axis=0)
        pull = np.sum([fit.pull(fit.left) for fit in fits], axis=0)
        if pull @ newton(curvature, pull, 1e-4) < _SETTLED:
            break
        for _ in range(5):
            step = newton(curvature, pull, damping).view(complex)
            trial = poles + step / np.maximum(1, np.abs(step) / np.maximum(-1.5 * poles.real, spacing))
            trial = np.clip(trial.real, -top, -1e-3 * spacing) + 1j * np.clip(trial.imag, spacing / 2, 1.5 * top)
            tried = [Regression(fit.lines, fit.noise, trial) for fit in fits]
            if (gain := cost - sum(fit.cost for fit in tried)) > 0:
                fits, damping = tried, max(damping / 10, 1e-8)
                break
            damping = max(30 * damping, 1e-2)
        if gain < _SETTLED:  # pyright: ignore[reportPossiblyUnboundVariable]
            break
    return fits
