"""Intervals that do not assume a true model.

A least-squares estimate errs by H⁻¹ g, where g is the sum of the residuals times their slopes. With white residuals
the covariance of g is the information H. With any others it is the sum over the frequencies of the slopes' transform,
squared, times the residuals' spectrum. What changes slowly escapes that sum, and shows as scatter between the values
of g in the parts of the record.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from scipy import special

from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, Matrix, Vector, inverse
from jaxsysid.estimation.search.scoring import Local, Peak

_BINS, _PARTS, _BANDS = 9, 12, 24
# Of the slopes of many unknowns, no more numbers than this are copied at once.
_AT_ONCE = 10**6
# Beside the cube's own precision, this keeps a direction that nothing informs from dividing by zero.
_TRACE = 1e-3 * CUBE_PRECISION


def flat(slopes: Float[np.ndarray, "unknowns samples outputs"]) -> Float[np.ndarray, "unknowns values"]:
    return slopes.reshape(len(slopes), slopes.shape[1] * slopes.shape[2])


def spectral_covariance(
    slopes: Float[np.ndarray, "unknowns samples outputs"], residuals: Float[np.ndarray, "samples outputs"]
) -> Matrix:
    """Of the gradient, from the cross-periodogram averaged over neighbouring frequencies."""
    count = scipy.fft.next_fast_len(len(residuals), real=True)
    errors, bins = np.fft.fft(residuals, count, axis=0), np.arange(count // 2 + 1)
    weights = np.where((bins == 0) | (2 * bins == count), 1, 2) / (count * len(residuals) * _BINS)
    near = errors[(bins[:, None] + np.arange(_BINS) - _BINS // 2) % count] * np.sqrt(weights)[:, None, None]
    products = np.empty((len(slopes), len(bins), _BINS), complex)
    for slope, row in zip(slopes, products, strict=True):
        row[:] = np.einsum("fbp,fp->fb", near, np.fft.rfft(slope, count, axis=0).conj())
    parts = products.reshape(len(slopes), len(bins) * _BINS).view(float)
    return parts @ parts.T


def _part_gradients(local: Local) -> Float[np.ndarray, "parts unknowns"]:
    """At the estimate from all. Each part holds an equal share of the information."""
    slopes, (information, size) = local.slopes, (local.peak.information, len(local.slopes))
    floor = CUBE_PRECISION * np.eye(size)
    covariance = inverse(information + floor)
    stretches = np.array_split(slopes, 1 + slopes.size // _AT_ONCE, axis=1)
    leverage = np.cumsum(
        np.concatenate([np.einsum("dtp,dtp->t", np.tensordot(covariance, one, 1), one) for one in stretches])
    )
    cuts = np.searchsorted(leverage, leverage[-1] * np.arange(1, _PARTS) / _PARTS)
    pieces = [flat(piece) for piece in np.split(slopes, cuts, axis=1)]
    gradients = [-piece @ errors.ravel() for piece, errors in zip(pieces, np.split(local.residuals, cuts), strict=True)]
    step, found = covariance @ np.sum(gradients, axis=0), []
    for piece, gradient in zip(pieces, gradients, strict=True):
        own = piece @ piece.T
        # A part draws the estimate towards itself, and so hides some of its own disagreement.
        found.append((information + floor) @ inverse(information + floor - own / 2) @ (gradient - own @ step))
    return np.array(found)


def _band_gradients(local: Local) -> Float[np.ndarray, "bands unknowns"]:
    """The same for bands of frequency, from how far the residuals' spectrum is from flat in each.

    Without an input the slopes are the residuals through some filter H, which a few neighbouring bins show. Each bin
    adds the trace of H times the spectrum's excess over one.
    """
    (size, _, outputs), information = local.slopes.shape, local.peak.information
    bins = max(_BINS, 3 * outputs)
    errors, slopes = (np.fft.rfft(part, axis=-2, norm="ortho")[..., 1:, :] for part in (local.residuals, local.slopes))
    if (groups := len(errors) // bins) < _BANDS:
        return np.zeros((0, size))
    errors = errors[: groups * bins].reshape(groups, bins, outputs)
    slopes = slopes[:, : groups * bins].reshape(size, groups, bins, outputs)
    spectra, flat_ones = errors.mT @ errors.conj() / bins, np.diag(np.mean(local.residuals**2, axis=0))
    excess = np.eye(outputs) - np.linalg.pinv(spectra, hermitian=True) @ flat_ones
    gradients = -2 * np.einsum("dgbp,gbp->gd", slopes, errors.conj() @ excess).real
    shares, whole = (
        2 * np.einsum("dgbp,egbp->gde", slopes, slopes.conj()).real,
        information + CUBE_PRECISION * np.eye(size),
    )
    leverage = np.cumsum(np.einsum("de,gde->g", inverse(whole), shares))
    cuts = np.searchsorted(leverage, leverage[-1] * np.arange(1, _BANDS) / _BANDS)
    pairs = zip(np.split(gradients, cuts), np.split(shares, cuts), strict=True)
    return np.array([whole @ inverse(whole - own.sum(axis=0) / 2) @ gradient.sum(axis=0) for gradient, own in pairs])


def _at_least(first: Matrix, second: Matrix, excess: float = 1.0) -> Matrix:
    """`first`, raised to `second` along each direction in which that is more than `excess` times as large."""
    scale = np.sqrt(np.diagonal(first) + _TRACE)
    strengths, directions = np.linalg.eigh((first + _TRACE * np.eye(len(first))) / np.outer(scale, scale))
    strengths = np.sqrt(np.maximum(strengths, 1e-14))
    whitening, back = (directions / strengths).T / scale, scale[:, None] * directions * strengths
    ratios, axes = np.linalg.eigh(whitening @ second @ whitening.T)
    raised = back @ axes * np.sqrt(np.where(ratios > excess, ratios - 1, 0))
    return first + raised @ raised.T


def without(local: Local, nuisance: np.ndarray) -> Local:
    """Over the other unknowns, with the marked ones always at their best."""
    if not nuisance.any():
        return local
    peak, kept = local.peak, ~nuisance
    own = peak.information[np.ix_(nuisance, nuisance)] + CUBE_PRECISION * np.eye(nuisance.sum())
    coupling = peak.information[np.ix_(kept, nuisance)] @ inverse(own)
    information = peak.information[np.ix_(kept, kept)] - coupling @ peak.information[np.ix_(nuisance, kept)]
    gradient = peak.gradient[kept] - coupling @ peak.gradient[nuisance]
    mixing = np.eye(len(kept))[kept]
    mixing[:, nuisance] = -coupling
    slopes = np.tensordot(mixing, local.slopes, 1)
    return Local(Peak(peak.point[kept], peak.height, gradient, information, peak.converged), local.residuals, slopes)


def _of_noise_levels(local: Local) -> Matrix:
    """What they add to the information is not in the slopes, and is taken as it is."""
    return local.peak.information - flat(local.slopes) @ flat(local.slopes).T


def coloured_spread(local: Local) -> Matrix:
    return spectral_covariance(local.slopes, local.residuals) + _of_noise_levels(local)


class Spread(NamedTuple):
    """Covariances of the gradient."""

    coloured: Matrix
    between_parts: Matrix

    @staticmethod
    def of(local: Local) -> "Spread":
        parts = _part_gradients(local)
        return Spread(coloured_spread(local), parts.T @ parts + _of_noise_levels(local))

    def widest(self, information: Matrix, white: bool) -> Matrix:
        """With white residuals it is the information, unless the parts differ by more than chance."""
        if white:
            return _at_least(information, self.between_parts, (1 + np.sqrt(len(information) / _PARTS) + 0.7) ** 2)
        return _at_least(self.coloured, self.between_parts)


def across_bands(local: Local, spread: Matrix) -> Matrix:
    """Raised to the scatter between bands of frequency. A wrong spectrum for an input draws each band its own way."""
    bands = _band_gradients(local)
    return _at_least(spread, bands.T @ bands)


def widened(peak: Peak, spread: Matrix) -> Peak:
    """With the same top, and the curvature of an estimate whose gradient has this covariance."""
    share = peak.information @ inverse(spread + _TRACE * np.eye(len(spread)))
    information = share @ peak.information
    return peak._replace(gradient=share @ peak.gradient, information=(information + information.T) / 2)


def sd(peak: Peak) -> Vector:
    return np.sqrt(np.diagonal(inverse(peak.information + CUBE_PRECISION * np.eye(len(peak.point)))))


def chance(fall: float, information: Matrix, spread: Matrix) -> float:
    """That the true values would lie this far under the top, by Satterthwaite's approximation."""
    ratios = inverse(information + CUBE_PRECISION * np.eye(len(spread))) @ spread
    mean, half_variance = np.trace(ratios), np.sum(ratios * ratios.T)
    if not (mean > 0 and half_variance > 0):
        return 1.0
    return float(special.chdtrc(mean**2 / half_variance, 2 * max(fall, 0) * mean / half_variance))
