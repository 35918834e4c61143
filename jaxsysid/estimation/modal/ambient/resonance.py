"""Tell a resonance from the colour of the noise.

A model of high order spends poles on any slope or edge of the spectrum, and they can be as stable as a mode's. But a
mode also makes a peak: along its own shape, the spectrum within its bandwidth stands above that on either side.
"""

import numpy as np

from jaxsysid.estimation.modal.ambient.stabilisation import Cluster
from jaxsysid.signals.spectra import fourier_lines

# In half-widths from the mode: its core, and the start and end of its flanks.
_CORE, _FLANK = 1.0, (2.0, 6.0)
_FEWEST_LINES = 2.0
# In standard deviations of chance.
_PEAK, _SURE = 3.0, 5.0
# A sharp mode has few lines to show its peak with. One that carries this share of the variance needs half the rise.
_STRONG = 0.02
_NO_CLEAR_PEAK = "makes no clear peak in the spectrum. It may be weak, or only the colour of the noise."


def _rises(cluster: Cluster, others: list[Cluster], lines: np.ndarray, spacing: float) -> tuple[float, float]:
    """How far the core stands above the flanks' geometric mean, and above the higher of them."""
    channels, rows = lines.shape[1], np.arange(len(lines))

    def distances(one: Cluster) -> np.ndarray:
        return (rows - one.pole.imag / spacing) / max(-one.pole.real / spacing, _FEWEST_LINES)

    def direction(one: Cluster) -> np.ndarray:
        return one.shape[:channels] / np.linalg.norm(one.shape[:channels])

    away, shape = distances(cluster), direction(cluster)
    near = [one for one in others if (np.abs(distances(one)[np.abs(away) < _FLANK[1]]) < _FLANK[1]).any()]
    crowd = np.reshape([direction(one) for one in near], (len(near), channels))
    # Looking along this, neighbours of another shape all but vanish. The lines of those that do not are passed over.
    view = np.linalg.solve(crowd.T @ crowd.conj() + 0.02 * np.eye(channels), shape).conj()
    free = (rows > 0) & (rows < len(lines) - 1)
    for one, other in zip(near, crowd, strict=True):
        if abs(view @ other) ** 2 > 0.1 * abs(view @ shape) ** 2:
            free &= np.abs(distances(one)) > 2 * _FLANK[0]
    power, flanks = np.abs(lines @ view) ** 2, free & (np.abs(away) > _FLANK[0]) & (np.abs(away) < _FLANK[1])
    core, sides = power[np.abs(away) <= _CORE], [power[flanks & side] for side in (away < 0, away > 0)]
    if not (sides := [side for side in sides if len(side) >= _FEWEST_LINES]):
        return np.inf, np.inf
    rises = np.array([np.log(core.mean() / side.mean()) for side in sides])
    doubts = np.array([1 / len(side) for side in sides])
    overall = rises.mean() / np.sqrt(1 / len(core) + doubts.mean() / len(sides))
    least = np.min(rises / np.sqrt(1 / len(core) + doubts))
    # On the slope of a neighbour, a mode may be no more than a shoulder.
    return float(overall), float(max(least, 0) if near else least)


def resonant(clusters: list[Cluster], values: np.ndarray, dt: float) -> tuple[list[Cluster], list[str]]:
    """Those that make a peak; and for each, words of doubt or none."""
    lines = fourier_lines(values, tapered=0.05)
    kept, doubts, spacing = [], [], 2 * np.pi / (len(values) * dt)
    for cluster in clusters:
        overall, least = _rises(cluster, [one for one in clusters if one is not cluster], lines, spacing)
        overall *= 2 if cluster.variance > _STRONG else 1
        if overall > _PEAK and least > -_PEAK:
            kept.append(cluster)
            doubts.append(_NO_CLEAR_PEAK * (overall < _SURE or least < 1))
    return kept, doubts
