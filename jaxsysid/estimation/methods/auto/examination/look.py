"""A look at a fit: the slopes of its residuals along every term that it has or might have."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsysid.estimation.methods.auto.examination.score import Regression, Slopes
from jaxsysid.estimation.methods.auto.examination.terms import flaws, freed, laws, passing
from jaxsysid.estimation.methods.auto.examination.terms.base import FlawTerm, PhysicsTerm, Scene, Term
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.objectives.free_fit import FreeFit
from jaxsysid.estimation.objectives.free_runs import is_start
from jaxsysid.estimation.objectives.tangent import Tangent, tangent_at
from jaxsysid.estimation.problem.flaws import Flaw, Kind, flaws_among, neutral, without_flaws
from jaxsysid.estimation.results.assembly.free_run import free_run
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, pull
from jaxsysid.estimation.search.robust import flat
from jaxsysid.estimation.search.scoring import Local
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.models.wrappers.pulling import link_names
from jaxsysid.models.wrappers.unmeasured import latent_in
from jaxsysid.numerics.differences import NO_DERIVATIVE

# The numbers that the slopes of the physics may fill: about 200 MB with their copies.
_MOST_NUMBERS = 8e6


class Look(NamedTuple):
    fitted: Fitted[Any]
    local: Local
    """Along the fit's own unknowns."""
    regression: Regression
    present: list[FlawTerm]
    tangent: Tangent | None


def _physics(
    fitted: Fitted[Any], likelihood: Likelihood, channels: list[int]
) -> tuple[Tangent | None, dict[PhysicsTerm, Slopes]]:
    """Nothing if an unmeasured input could stand in for any of it, or the model is too large, or has no derivative."""
    scoring, problem = fitted.scoring, fitted.scoring.problem
    size, outputs, fixed = problem.model.state_size, problem.record.outputs.shape[1], freed.fixed_parameters(problem)
    count = len(fixed) + laws.SHAPES * (len(link_names(problem.model)) or size // 2) + size
    if latent_in(problem.model) or problem.samples * count * (size + outputs) > _MOST_NUMBERS:
        return None, {}
    values = (dict(scoring.fixed) if isinstance(scoring, FreeFit) else {}) | fitted.values
    candidate = likelihood.space.candidate({name: value for name, value in values.items() if not is_start(name)})
    try:
        tangent = tangent_at(problem, candidate, fixed)
    except NO_DERIVATIVE:
        return None, {}
    if tangent is None:
        return None, {}
    terms = [*freed.freed(tangent, fixed), *laws.laws(tangent, problem.model), *passing.passing(tangent, channels)]
    if not terms:
        return tangent, {}
    pushes, readings = (
        np.concatenate(part, axis=2) for part in zip(*((one.pushes, one.readings) for one in terms), strict=True)
    )
    changes = tangent.responses(pushes, readings, is_filtered=not isinstance(scoring, FreeFit))
    if isinstance(scoring, FreeFit):
        gains = np.array([values.get(Flaw(Kind.GAIN, at).name, 1.0) for at in range(outputs)])
        slopes = (
            np.where(np.isnan(scoring.measured), 0, scoring.weighted(np.moveaxis(changes, 2, 0)))
            * gains
            / scoring.spreads
        )
    else:
        seen = ~np.isnan(tangent.outputs)[..., None]
        slopes = np.moveaxis(scoring.whitening(tangent.filter.covariances) @ (changes * seen) * seen, 2, 0)
    sizes = np.linalg.norm(slopes, axis=(1, 2))
    is_real, ends = (sizes > 0) & (sizes < np.inf), np.cumsum([one.pushes.shape[2] for one in terms])[:-1]
    each = zip(terms, np.split(slopes / -sizes[:, None, None], ends), np.split(is_real, ends), strict=True)
    return tangent, {term: own[real] for term, own, real in each if real.any()}


def _regression(
    whole: Local, unknowns: Unknowns, terms: list[FlawTerm], physics: Mapping[PhysicsTerm, Slopes]
) -> Regression:
    names, peak = list(unknowns.ranges), whole.peak
    _, prior_slope, prior_curvature = pull(unknowns, peak.point[None])
    axes: dict[Term, list[int]] = {term: [names.index(name) for name in term.sizes] for term in terms}
    slopes, count = np.concatenate([whole.slopes, *physics.values()]) if physics else whole.slopes, len(names)
    for term, own in physics.items():
        axes[term] = list(range(count, count := count + len(own)))
    rows, own, further = flat(slopes), slice(len(names)), slice(len(names), None)
    information = np.zeros((count, count))
    information[further] = rows[further] @ rows.T
    information[own, further] = information[further, own].T
    information[own, own] = peak.information + np.diag(prior_curvature + CUBE_PRECISION)
    gradient = np.concatenate([peak.gradient + prior_slope[0], -rows[further] @ whole.residuals.ravel()])
    amounts = np.zeros(count)
    for term in terms:
        for axis, name in zip(axes[term], term.sizes, strict=True):
            span, value = term.unknowns[name]
            # Along the tangent, since a logarithmic axis never reaches a size of zero.
            amounts[axis] = (value - neutral(term.flaw.kind)) / span.slope(peak.point[axis])
    residuals = whole.residuals - np.tensordot(amounts, slopes, 1)
    base = sorted(set(range(count)).difference(*axes.values()))
    return Regression(residuals, slopes, gradient + information @ amounts, information, base, axes)


def look_at(fitted: Fitted[Any], likelihood: Likelihood, barred: Collection[Kind]) -> Look | None:
    """`likelihood` lends its filter, which tells the motion. None where the fit has no slopes."""
    scoring, problem, point = fitted.scoring, fitted.scoring.problem, fitted.peak.point
    residuals = scoring.residuals(point[None])[0] if isinstance(scoring, FreeFit) else scoring.scores_at(point)
    values = (dict(scoring.fixed) if isinstance(scoring, FreeFit) else {}) | without_flaws(fitted.values)
    channels = flaws.worst_channels(residuals)
    scene = Scene(
        problem.records, residuals, channels, flaws_among(fitted.ranges), lambda: free_run(problem, values).simulated
    )
    present, others = (
        flaws.present(fitted),
        [one for one in flaws.proposed(fitted, scene) if one.flaw.kind not in barred],
    )
    further = flaws.unknowns_of(others)
    if not (whole := fitted.looked_at(further) if further else fitted.local):
        return None
    with np.errstate(all="ignore"):
        tangent, physics = _physics(fitted, likelihood, channels)
    unknowns = Unknowns(fitted.ranges | {name: span for name, (span, _) in further.items()})
    peak, own = whole.peak, slice(len(point))
    peak = peak._replace(point=peak.point[own], gradient=peak.gradient[own], information=peak.information[own, own])
    local = Local(peak, whole.residuals, whole.slopes[own].copy())
    return Look(fitted, local, _regression(whole, unknowns, [*present, *others], physics), present, tangent)
