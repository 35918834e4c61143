"""Check a peak with a bank, which needs no derivative.

Slopes that are taken across a kink, such as that of friction that sticks, can stop a climb short of the top. So
candidates are scattered around the peak at several scales, and laid out along its weakest directions.
"""

import numpy as np

from jaxsysid.estimation.search.fitted import Fitted, Own
from jaxsysid.estimation.search.quadratic import inverse, pull, root
from jaxsysid.estimation.space.unknowns import Points

# In the peak's own standard deviations, which coloured residuals make up to some tens of times too short.
_SCALES = 1, 3, 10, 30
_AT_EACH_SCALE, _WEAKEST, _MOST_MOVES = 8, 4, 12
# In the objective. A climb stops within a fraction of this.
_BETTER = 1.0


def _around(fitted: Fitted[Own], rng: np.random.Generator) -> Points:
    # The axes come in rising order of their length.
    axes = root(inverse(fitted.scoring.curvature(fitted.peak))).T
    anywhere = rng.normal(size=(len(_SCALES), _AT_EACH_SCALE, len(axes))) / np.sqrt(len(axes)) @ axes
    along = np.broadcast_to(
        np.vstack([axes[-_WEAKEST:], -axes[-_WEAKEST:]]), (len(_SCALES), 2 * len(axes[-_WEAKEST:]), len(axes))
    )
    steps = np.reshape(_SCALES, (-1, 1, 1)) * np.concatenate([anywhere, along], axis=1)
    return np.clip(fitted.peak.point + steps.reshape(-1, len(axes)), 0, 1)


def checked_by_bank(fitted: Fitted[Own]) -> Fitted[Own]:
    """The same fit if no candidate is better. The candidates do not depend on any seed."""
    scoring, rng = fitted.scoring, np.random.default_rng(0)
    for _ in range(_MOST_MOVES):
        points = _around(fitted, rng)
        heights = scoring.heights(points) + pull(scoring.unknowns, points)[0]
        if heights.max() < scoring.objective(fitted.peak) + _BETTER:
            break
        if not (peaks := scoring.climb([points[heights.argmax()]], [fitted.peak], 0.2, 40)):
            break
        fitted = Fitted(scoring, peaks[0])
    return fitted
