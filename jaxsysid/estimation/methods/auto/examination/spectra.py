"""Starts from the record's own modes: parameters whose free run has its power at the same frequencies.

A spectrum has no phase, so neither a sign nor a delay misleads this. Smoothed at first over a third of an octave and
more, it has few false peaks. Nothing here is random, so the starts are the same for every seed.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsysid._caching import cached_property
from jaxsysid.estimation.objectives.free_fit import FreeFit
from jaxsysid.estimation.problem.flaws import Outputs
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.search.scoring import Peak, Scoring
from jaxsysid.estimation.space.unknowns import Points

_WIDTHS = (0.4, 0.12, 0.035)
# Amplitudes under this share of a channel's largest hardly count, and a tenth in the logarithm is one sd.
_FLOOR, _SD = 0.05, 0.1
_STEP, _AT_ONCE, _CLIMBED = 1e-5, 32, 4


@dataclasses.dataclass(frozen=True)
class _BandFit(Scoring):
    fit: FreeFit
    width: float
    """Of a band, in the logarithm of the frequency."""

    @cached_property
    def _bands(self) -> Float[np.ndarray, "bands frequencies"]:
        bins = np.arange(len(self.fit.measured) // 2 + 1)
        centres = np.exp(np.arange(np.log(2), np.log(max(bins[-1], 3)), self.width))[:, None]
        return np.exp(-0.5 * (bins - centres) ** 2 / (1 + (self.width * centres) ** 2))

    def _amplitudes(self, signals: Outputs) -> np.ndarray:
        known = ~np.isnan(self.fit.measured)
        signals = np.where(known, signals, 0)
        centred = known * (signals - signals.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=0), 1))
        edge = np.minimum(np.arange(len(known)), np.arange(len(known))[::-1]) / (len(known) / 20)
        taper = np.sin(np.pi / 2 * np.minimum(edge, 1))[:, None] ** 2
        return np.sqrt(self._bands @ np.abs(np.fft.rfft(centred * taper, axis=1)) ** 2)

    @cached_property
    def _wanted(self) -> np.ndarray:
        return self._amplitudes(self.fit.measured[None])

    def _misses(self, points: Points) -> np.ndarray:
        floor, found = _FLOOR * self._wanted.max(axis=1, keepdims=True) + 1e-300, []
        with np.errstate(all="ignore"):
            for first in range(0, len(points), _AT_ONCE):
                own = self._amplitudes(self.fit.runs(self.fit.candidates(points[first : first + _AT_ONCE])))
                found.append(np.log((own + floor) / (self._wanted + floor)).reshape(len(own), -1) / _SD)
        return np.concatenate(found)

    def heights(self, points: Points) -> np.ndarray:
        return np.nan_to_num(-0.5 * np.sum(self._misses(points) ** 2, axis=1), nan=-np.inf, neginf=-np.inf)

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


def matching(fit: FreeFit, spread: Points, known: Points) -> Points:
    """Best first, from the best of the `spread` points and from the `known` ones. `fit` has no starts to find."""
    heights = _BandFit(fit.unknowns, fit, _WIDTHS[0]).heights(spread)
    found = []
    # A point that may be nearly right skips the widest bands, in which neighbouring modes merge.
    for width, joining in zip(_WIDTHS, (spread[np.argsort(-heights)[:_CLIMBED]], known, []), strict=True):
        points = [*found, *joining]
        peaks = _BandFit(fit.unknowns, fit, width).climb(points, [None] * len(points), 0.5, 12) if points else []
        found = [peak.point for peak in peaks]
    return np.array(found).reshape(-1, len(fit.unknowns))
