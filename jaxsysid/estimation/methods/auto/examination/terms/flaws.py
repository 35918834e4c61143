"""The flaws that a fit has, and those that it might have."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.methods.auto.examination.terms.base import FlawTerm, Scene
from jaxsysid.estimation.methods.auto.examination.terms.delay import Delay, is_one_line
from jaxsysid.estimation.methods.auto.examination.terms.gain import Gain
from jaxsysid.estimation.methods.auto.examination.terms.level import Level
from jaxsysid.estimation.methods.auto.examination.terms.tone import Tone
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.problem.flaws import TONE, Flaw, Kind, flaws_among, takes_delays
from jaxsysid.estimation.search.fitted import Fitted, Further
from jaxsysid.filters.candidates import takes_gains
from jaxsysid.models.wrappers.flaws import has_delays
from jaxsysid.signals.correlation import own_products

# Of two that explain the same, the earlier is the likelier.
_KINDS: Sequence[type[FlawTerm]] = Level, Tone, Delay, Gain
_MOST_CHANNELS, _LAGS = 6, 20
# An estimate within this share of its range's end gets a new range, so many times at most.
_NEAR_END, _MOST_MOVES = 0.1, 6


def worst_channels(residuals: Float[np.ndarray, "samples outputs"]) -> list[int]:
    """With many channels, those whose residuals are largest or least like white noise."""
    products = own_products(residuals, range(min(_LAGS, len(residuals))))
    return sorted(np.argsort(-np.sum(products**2, axis=0))[:_MOST_CHANNELS].tolist())


def present(fitted: Fitted[Any]) -> list[FlawTerm]:
    groups: dict[Flaw, dict[str, Any]] = {}
    values = fitted.values
    for flaw in flaws_among(fitted.ranges):
        whole = flaw._replace(kind=Kind.TONE) if flaw.kind in TONE else flaw
        groups.setdefault(whole, {})[flaw.name] = fitted.ranges[flaw.name], values[flaw.name]
    return [kind(flaw, unknowns) for flaw, unknowns in groups.items() for kind in _KINDS if flaw.kind in kind.kinds]


def can_take(fitted: Fitted[Any], flaw: Flaw) -> bool:
    model = fitted.scoring.problem.model
    if has_delays(model) and (flaw.on_input or flaw.kind is Kind.DELAY):
        return False
    if flaw.kind not in (Kind.DELAY, Kind.GAIN):
        return True
    if not isinstance(fitted.scoring, Likelihood):
        return not is_one_line(fitted.scoring.problem.records)
    return takes_gains(model) if flaw.kind is Kind.GAIN else takes_delays(model, fitted.ranges)


def proposed(fitted: Fitted[Any], scene: Scene) -> list[FlawTerm]:
    terms = [term for kind in _KINDS for term in kind.proposed(scene) if term.flaw not in scene.present]
    verdicts = {
        alike: can_take(fitted, alike)
        for alike in {Flaw(one.flaw.kind, 0, on_input=one.flaw.on_input) for one in terms}
    }
    return [term for term in terms if verdicts[Flaw(term.flaw.kind, 0, on_input=term.flaw.on_input)]]


def unknowns_of(terms: Sequence[FlawTerm]) -> Further:
    return {name: unknown for term in terms for name, unknown in term.unknowns.items()}


def with_room(fitted: Fitted[Any]) -> Fitted[Any]:
    """A flaw that has run into an end of its range gets a new one."""
    for _ in range(_MOST_MOVES):
        places = dict(zip(fitted.ranges, fitted.peak.point, strict=True))
        pressed = [
            one for one in present(fitted) if any(abs(places[name] - 0.5) > 0.5 - _NEAR_END for name in one.unknowns)
        ]
        further = unknowns_of([one.around(fitted.values, fitted.scoring.problem.uncut) for one in pressed])
        if not (further and (moved := fitted.refitted(further))):
            break
        fitted = moved
    return fitted
