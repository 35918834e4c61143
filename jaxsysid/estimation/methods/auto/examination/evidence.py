"""How strongly the residuals speak for a flaw, with the other unknowns free to take its place."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsysid.estimation.methods.auto.examination.suspects import Suspect, neutral
from jaxsysid.estimation.problem.flaws import ALL, TONE, Flaw, flaws_among
from jaxsysid.estimation.search import robust
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, inverse, pull
from jaxsysid.estimation.search.scoring import Local
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.signals.spectra import periodogram

_NEARBY_BINS = 10
# Under this share of its own information, a flaw is another unknown in disguise, as a gain is a mass.
_DISGUISED = 1e-4


class Evidence(NamedTuple):
    suspect: Suspect
    """At the size that the residuals suggest."""
    explained: float
    """The sum of squares that it takes out: chi-squared, if they are white."""
    robust: float
    """The same statistic, for any residuals."""
    left: float
    """The sum of squares that stays in its channels."""
    nearby: float
    """The part of that at its own frequencies, for an offset, a drift or a tone."""

    @property
    def flaw(self) -> Flaw:
        return Flaw.named(next(iter(self.suspect)))


Rule = Callable[[Evidence], bool]


def beyond_chance(evidence: Evidence) -> bool:
    """For a model that may be right. Each test errs under once in 20,000, and a tone has had to stand out already."""
    return evidence.explained > 17 and evidence.robust > 10


def beyond_misfit(evidence: Evidence) -> bool:
    """For a model that may be wrong. Its own error can look like a flaw, but hardly like one larger than itself."""
    if evidence.flaw.kind.endswith(("delay", "gain")):
        return beyond_chance(evidence) and evidence.explained > evidence.left
    return beyond_chance(evidence) and evidence.explained > 10 * evidence.nearby


def _with_priors(local: Local, unknowns: Unknowns) -> Local:
    (_, slope, curvature), peak = pull(unknowns, local.peak.point[None]), local.peak
    return local._replace(
        peak=peak._replace(gradient=peak.gradient + slope[0], information=peak.information + np.diag(curvature))
    )


def _weighed(
    suspect: Suspect, local: Local, axes: list[int], step: np.ndarray, rest: np.ndarray, dt: float
) -> Evidence:
    """`step` is the flaw's size along its axes, and `rest` are the residuals without it."""
    flaw, information = Flaw.named(next(iter(suspect))), local.peak.information[np.ix_(axes, axes)]
    gradient, floor = information @ step, CUBE_PRECISION * np.eye(len(axes))
    spread = robust.spectral_covariance(local.slopes[axes], rest)
    own = rest if flaw.on_input or flaw.channel == ALL else rest[:, [flaw.channel]]
    power = 2 * periodogram(own).sum(axis=1) / len(own)
    place = round(suspect[flaw.name][1] * len(rest) * dt) if flaw.kind == TONE[0] else 0
    nearby = power[max(place - _NEARBY_BINS // 2, 0) :][:_NEARBY_BINS].sum()
    explained = float(gradient @ step)
    return Evidence(suspect, explained, float(gradient @ inverse(spread + floor) @ gradient), np.sum(own**2), nearby)


def _sizes(suspect: Suspect) -> list[str]:
    """A tone's frequency is none."""
    return [name for name in suspect if Flaw.named(name).kind != TONE[0]]


def for_suspects(fitted: Fitted[Any], suspects: Sequence[Suspect], dt: float) -> tuple[list[Evidence], Local | None]:
    """By score tests; and the look that they took, over the fit's own unknowns."""
    further = {name: one for suspect in suspects for name, one in suspect.items()}
    if not further or not (whole := fitted.looked_at(further)):
        return [], None
    count, names = len(fitted.ranges), list(further)
    unknowns = Unknowns(fitted.ranges | {name: span for name, (span, _) in further.items()})
    local = robust.without(_with_priors(whole, unknowns), np.arange(len(unknowns)) < count)

    def best(axes: list[int]) -> np.ndarray:
        information = local.peak.information[np.ix_(axes, axes)] + CUBE_PRECISION * np.eye(len(axes))
        return inverse(information) @ local.peak.gradient[axes]

    # An offset and a drift share their frequencies, and each would hide the other.
    slow = [axis for axis, flaw in enumerate(flaws_among(names)) if flaw.kind in ("offset", "drift")]
    found = []
    for suspect in suspects:
        axes = [names.index(name) for name in _sizes(suspect)]
        if (
            local.peak.information[axes[0], axes[0]]
            <= _DISGUISED * whole.peak.information[count + axes[0], count + axes[0]]
        ):
            continue
        step, together = best(axes), sorted({*axes, *slow})
        rest = local.residuals + np.tensordot(best(together), local.slopes[together], 1)
        sized = {
            names[axis]: (
                span := further[names[axis]][0],
                float(span.value(np.clip(local.peak.point[axis] + move, 0, 1))),
            )
            for axis, move in zip(axes, step, strict=True)
        }
        found.append(_weighed(suspect | sized, local, axes, step, rest, dt))
    peak, own = whole.peak, slice(count)
    peak = peak._replace(point=peak.point[own], gradient=peak.gradient[own], information=peak.information[own, own])
    return found, Local(peak, whole.residuals, whole.slopes[own])


def for_repairs(fitted: Fitted[Any], dt: float) -> list[Evidence]:
    """Of the flaws that the fit has, by Wald's tests."""
    names, values, groups, found = list(fitted.ranges), fitted.values, {}, []
    for flaw in flaws_among(names):
        key = flaw._replace(kind=TONE[0]) if flaw.kind in TONE else flaw
        groups.setdefault(key, {})[flaw.name] = fitted.ranges[flaw.name], values[flaw.name]
    for suspect in groups.values() if groups and fitted.local else ():
        assert fitted.local
        sizes = [name for name in names if name in _sizes(suspect)]
        local = robust.without(_with_priors(fitted.local, fitted.scoring.unknowns), ~np.isin(names, sizes))
        # Along the tangent, since a logarithmic axis never reaches a size of zero.
        slopes = [fitted.ranges[name].slope(at) for name, at in zip(sizes, local.peak.point, strict=True)]
        step = np.array([values[name] - neutral(Flaw.named(name)) for name in sizes]) / slopes
        found.append(_weighed(suspect, local, list(range(len(sizes))), step, local.residuals, dt))
    return found
