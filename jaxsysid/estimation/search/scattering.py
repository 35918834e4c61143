"""Check a peak with a bank, which needs no derivative.

Slopes that are taken across a kink, such as that of friction that sticks, can stop a climb short of the top. So
candidates are scattered around the peak at several scales, and laid out along its weakest directions.
"""

from collections.abc import Iterator

import numpy as np

from jaxsysid.estimation.search.fitted import Fitted, Own
from jaxsysid.estimation.search.quadratic import Vector, inverse, pull, root
from jaxsysid.estimation.space.unknowns import Points, Unknowns

# In the peak's own standard deviations, which coloured residuals make up to some tens of times too short.
_SCALES = 1, 3, 10, 30
_AT_EACH_SCALE, _WEAKEST, _MOST_MOVES = 8, 4, 12
# In the objective. A climb stops within a fraction of this.
_BETTER = 1.0


def _axes(fitted: Fitted[Own]) -> Points:
    """Each one sd long, the weakest last. The noise levels stay, since a weak one is no parabola."""
    moves = ~fitted.scoring.unknowns.noise_levels
    axes = np.zeros((moves.sum(), len(moves)))
    axes[:, moves] = root(inverse(fitted.scoring.curvature(fitted.peak)[np.ix_(moves, moves)])).T
    return axes


def _beyond(fitted: Fitted[Own], axes: Points) -> Iterator[Vector]:
    """The best points past fences on either side of the peak. A climb that was free to would slide back."""
    unknowns, point = fitted.scoring.unknowns, fitted.peak.point
    at = int(np.argmax(np.abs(axes[-1]) / (np.linalg.norm(axes, axis=0) + 1e-300)))
    name, span = list(fitted.ranges.items())[at]
    for step in (side * scale * axes[-1] for scale in _SCALES[-2:] for side in (1, -1)):
        if not 0 < (fence := point[at] + step[at]) < 1:
            continue
        outer = span._replace(**{"low" if step[at] > 0 else "high": float(span.value(fence))})  # pyright: ignore[reportArgumentType]
        start = unknowns.table(np.clip(point + step, 0, 1)[None])[0]
        scoring = fitted.scoring.over(Unknowns(fitted.ranges | {name: outer}))
        found = Fitted.climbed(scoring, dict(zip(fitted.ranges, start, strict=True)), 1.0, 10)
        if found and found.peak.height > fitted.peak.height:
            yield np.clip(unknowns.point(found.values), 0, 1)


def _better_points(fitted: Fitted[Own], rng: np.random.Generator, *, is_cheap: bool) -> list[Vector]:
    scoring, point, axes = fitted.scoring, fitted.peak.point, _axes(fitted)
    steps = [rng.normal(size=(_AT_EACH_SCALE, len(axes))) / np.sqrt(len(axes)) @ axes for _ in _SCALES]
    steps = [
        scale * np.vstack([own, axes[-_WEAKEST:], -axes[-_WEAKEST:]]) for scale, own in zip(_SCALES, steps, strict=True)
    ]
    points = np.clip(point + np.vstack(steps), 0, 1)
    falls = scoring.objective(fitted.peak) - scoring.heights(points) - pull(scoring.unknowns, points)[0]
    if falls.min() < -_BETTER:
        return [points[falls.argmin()]]
    return list(_beyond(fitted, axes)) if is_cheap else []


def checked_by_bank(fitted: Fitted[Own], *, is_cheap: bool) -> Fitted[Own]:
    """The same fit if no candidate leads higher. The candidates do not depend on any seed.

    Where climbs are cheap, they also start far out along the weakest direction.
    """
    scoring, rng = fitted.scoring, np.random.default_rng(0)
    for _ in range(0 if scoring.unknowns.noise_levels.all() else _MOST_MOVES):
        starts = _better_points(fitted, rng, is_cheap=is_cheap)
        peaks = scoring.climb(starts, [fitted.peak] * len(starts), 0.2, 40) if starts else []
        if not peaks or scoring.objective(peaks[0]) < scoring.objective(fitted.peak) + _BETTER:
            break
        fitted = Fitted(scoring, peaks[0])
    return fitted
