"""How far apart the fits by likelihood and by free run are."""

from typing import NamedTuple

import numpy as np

from jaxsysid.estimation.methods.auto.examination.decision import Comparison
from jaxsysid.estimation.methods.auto.examination.selection import Selection
from jaxsysid.estimation.objectives.free_fit import FreeFit, best_starts
from jaxsysid.estimation.objectives.free_runs import is_start
from jaxsysid.estimation.problem.flaws import is_flaw
from jaxsysid.estimation.search import robust
from jaxsysid.estimation.search.scoring import Local

# Fits that chance would part so far less often than this do not need their intervals compared.
_APART = 1e-3


class Apart(NamedTuple):
    """The unknown on which the fits differ most."""

    name: str
    by_likelihood: float
    by_free_run: float


def error_of(fit: FreeFit, point: np.ndarray) -> float:
    return float(np.sqrt(np.mean(fit.ratios(fit.simulated(point)) ** 2)))


def _sds(local: Local, selection: Selection) -> tuple[dict[str, float], np.ndarray, Local]:
    """In the values, by the sandwich; with the gradient's covariance, and the quadratic without the starts."""
    unknowns = selection.fitted.scoring.unknowns
    is_nuisance = np.array([is_start(name) for name in unknowns.ranges])
    slopes, local = unknowns.slopes(local.peak.point[None])[0], robust.without(local, is_nuisance)
    spread = robust.coloured_spread(local)
    sds = robust.sd(robust.widened(local.peak, spread)) * slopes[~is_nuisance]
    return dict(zip(np.array(list(unknowns.ranges))[~is_nuisance].tolist(), sds.tolist(), strict=True)), spread, local


def compared(likely: Selection, free: Selection) -> tuple[Comparison, Apart] | None:
    if not free.local:
        return None
    fit: FreeFit = free.fitted.scoring
    own, other = free.fitted.values, likely.fitted.values
    values = dict(fit.fixed) | {name: other.get(name, value) for name, value in own.items() if not is_start(name)}
    point = np.clip(fit.unknowns.point(values | best_starts(fit.runs, values)), 0, 1)
    sds, spread, local = _sds(free.local, free)
    chance = robust.chance(local.peak.height - fit.heights(point[None])[0], local.peak.information, spread)
    names, sharper = [name for name in sds if not is_flaw(name)], 1.0
    if chance > _APART and likely.local:
        by_likelihood = _sds(likely.local, likely)[0]
        sharper = float(np.median([sds[name] / by_likelihood[name] for name in names]))
    name = max(names, key=lambda name: abs(own[name] - values[name]) / sds[name])
    comparison = Comparison(error_of(fit, point), error_of(fit, free.fitted.peak.point), chance, sharper)
    return comparison, Apart(name, values[name], own[name])
