"""Check a peak with a bank, which needs no derivative.

A kink or a jump, such as that of friction that sticks, can stop a climb short of the top. So candidates are scattered
around the peak at several distances, in every direction and along its weakest ones.
"""

import numpy as np

from jaxsysid.estimation.search.fitted import Fitted, Own
from jaxsysid.estimation.search.quadratic import Vector, inverse, pull, root

# In the peak's own standard deviations, which coloured residuals make up to some tens of times too short.
_DISTANCES = 1, 3, 10, 20, 40
# So many of the distances are far enough to reach another hill.
_FAR = 3
_WEAKEST, _MOST_MOVES, _LEVELS = 2, 12, 0.3
# The random directions at each distance: where a bank is dear, and where it is cheap.
_FEW, _MANY = 4, 60
# In the objective. A climb stops within a fraction of this.
_BETTER = 1.0


def _starts(fitted: Fitted[Own], rng: np.random.Generator, *, is_cheap: bool) -> list[Vector]:
    scoring, moves = fitted.scoring, ~fitted.scoring.unknowns.noise_levels
    # Each is one sd long, and the weakest come last.
    axes = np.zeros((moves.sum(), len(moves)))
    axes[:, moves] = root(inverse(scoring.curvature(fitted.peak)[np.ix_(moves, moves)])).T
    shells = []
    for distance in _DISTANCES:
        directions = rng.normal(size=(_MANY if is_cheap else _FEW, len(axes)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        shells.append(distance * np.vstack([directions @ axes, axes[-_WEAKEST:], -axes[-_WEAKEST:]]))
    # A weak noise level is no parabola, so the levels have a shell of their own, spread over much of their ranges.
    shells.insert(0, rng.uniform(-_LEVELS, _LEVELS, shells[0].shape) * ~moves)
    points = np.clip(fitted.peak.point + np.vstack(shells), 0, 1)
    heights = (scoring.heights(points) + pull(scoring.unknowns, points)[0]).reshape(len(shells), -1)
    bests = points.reshape(len(shells), -1, len(moves))[np.arange(len(shells)), heights.argmax(axis=1)]
    if heights.max() > scoring.objective(fitted.peak) + _BETTER:
        return [bests[heights.max(axis=1).argmax()]]
    # At one distance a parabola is equally high all round. So if any candidate is on another hill, the highest is.
    return list(bests[-_FAR:]) if is_cheap else []


def checked_by_bank(fitted: Fitted[Own], *, is_cheap: bool) -> Fitted[Own]:
    """The same fit if no candidate leads higher. The candidates do not depend on any seed."""
    scoring, rng = fitted.scoring, np.random.default_rng(0)
    for _ in range(0 if scoring.unknowns.noise_levels.all() else _MOST_MOVES):
        starts = _starts(fitted, rng, is_cheap=is_cheap)
        peaks = scoring.climb(starts, [fitted.peak] * len(starts), 0.2, 40) if starts else []
        if not peaks or scoring.objective(peaks[0]) < scoring.objective(fitted.peak) + _BETTER:
            break
        fitted = Fitted(scoring, peaks[0])
    return fitted
