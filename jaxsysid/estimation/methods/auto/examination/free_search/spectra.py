"""Starts from the record's own modes: parameters whose free run has its power at the same frequencies.

A spectrum has no phase, so neither a sign nor a delay misleads this. Smoothed at first over a third of an octave and
more, it has few false peaks. Nothing here is random, so the starts are the same for every seed.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid._caching import cached_property
from jaxsysid.estimation.objectives.free_fit import FreeFit
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.search.scoring import Peak, Scoring
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.filters.candidates import Outputs
from jaxsysid.signals.spectra import tukey

_WIDTHS = (0.4, 0.12, 0.035)
# Amplitudes under this share of a channel's largest hardly count, and a tenth in the logarithm is one sd.
_FLOOR, _SD = 0.05, 0.1
_STEP, _CLIMBED = 1e-5, 4


@dataclasses.dataclass(frozen=True)
class _BandFit(Scoring):
    fit: FreeFit
    width: float
    """Of a band, in the logarithm of the frequency."""

    @property
    def _length(self) -> int:
        return scipy.fft.next_fast_len(len(self.fit.measured), real=True)

    @cached_property
    def _bands(self) -> Float[np.ndarray, "bands frequencies"]:
        bins = np.arange(self._length // 2 + 1)
        centres = np.exp(np.arange(np.log(2), np.log(max(bins[-1], 3)), self.width))[:, None]
        return np.exp(-0.5 * (bins - centres) ** 2 / (1 + (self.width * centres) ** 2))

    def _amplitudes(self, signals: Outputs) -> np.ndarray:
        known = ~np.isnan(self.fit.measured.T)
        signals = np.where(known, signals.mT, 0)
        signals -= signals.sum(axis=2, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
        lines = np.fft.rfft(signals * (known * tukey(known.shape[1], 0.1)), self._length)
        return np.sqrt((lines.real**2 + lines.imag**2) @ self._bands.T).mT

    @cached_property
    def _wanted(self) -> np.ndarray:
        return self._amplitudes(self.fit.measured[None])

    def misses_of(self, runs: Outputs) -> np.ndarray:
        floor = _FLOOR * self._wanted.max(axis=1, keepdims=True) + 1e-300
        with np.errstate(all="ignore"):
            return np.log((self._amplitudes(runs) + floor) / (self._wanted + floor)).reshape(len(runs), -1) / _SD

    def _misses(self, points: Points) -> np.ndarray:
        return np.concatenate(list(map(self.misses_of, self.fit.each_bank(points))))

    def heights(self, points: Points) -> np.ndarray:
        return _heights(self._misses(points))

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        steps, found = [np.where(point > 0.5, -_STEP, _STEP) for point in points], []
        stencils = [np.vstack([point, point + np.diag(own)]) for point, own in zip(points, steps, strict=True)]
        for point, own, misses in zip(
            points, steps, np.split(self._misses(np.vstack(stencils)), len(points)), strict=True
        ):
            slopes = np.nan_to_num(misses[1:], posinf=0) - np.nan_to_num(misses[0], posinf=0)
            slopes, usable = slopes / own[:, None], np.isfinite(misses).all()
            found.append(
                Peak(point, -0.5 * misses[0] @ misses[0], -slopes @ misses[0], slopes @ slopes.T) if usable else None
            )
        return found


def _heights(misses: np.ndarray) -> np.ndarray:
    return np.nan_to_num(-0.5 * np.sum(misses**2, axis=1), nan=-np.inf, neginf=-np.inf)


class Spread:
    """Points that fill the ranges, run once and scored in time and in the widest bands. `fit` has no starts to find."""

    def __init__(self, fit: FreeFit, points: Points) -> None:
        self._fit, widest, scores = fit, _BandFit(fit.unknowns, fit, _WIDTHS[0]), []
        for runs in fit.each_bank(points):
            scores.append([fit.heights_of(runs), _heights(widest.misses_of(runs))])
        self._in_time, self._in_bands = (points[np.argsort(-heights)] for heights in np.hstack(scores))

    def _as_values(self, points: Sequence[Vector] | Points) -> list[dict[str, float]]:
        unknowns = self._fit.unknowns
        table = unknowns.table(np.reshape(points, (len(points), len(unknowns))))
        return [dict(self._fit.fixed) | dict(zip(unknowns.ranges, row, strict=True)) for row in table]

    def closest(self) -> list[dict[str, float]]:
        """Best first."""
        return self._as_values(self._in_time)

    def matching(self, known: Sequence[Mapping[str, float]]) -> list[dict[str, float]]:
        """Best first, from the best of the points and from the `known` values."""
        fit, found = self._fit, []
        # A point that may be nearly right skips the widest bands, in which neighbouring modes merge.
        for width, joining in zip(
            _WIDTHS, (self._in_bands[:_CLIMBED], map(fit.unknowns.point, known), []), strict=True
        ):
            points = [*found, *joining]
            peaks = _BandFit(fit.unknowns, fit, width).climb(points, [None] * len(points), 0.5, 12) if points else []
            found = [peak.point for peak in peaks]
        return self._as_values(found)
