"""Take in the flaws that the evidence speaks for, strongest first, and drop those that it then no longer does."""

import dataclasses
from typing import Any

import numpy as np

from jaxsysid.estimation.methods.auto.examination import evidence
from jaxsysid.estimation.methods.auto.examination.evidence import Evidence, Rule
from jaxsysid.estimation.methods.auto.examination.soundness import driven, is_nearly_sound, predictable
from jaxsysid.estimation.methods.auto.examination.suspects import delay, is_one_line, suspects
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.problem.flaws import Flaw, flaws_among, takes_delays
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.scoring import Local
from jaxsysid.filters.candidates import takes_gains
from jaxsysid.models.wrappers.flaws import has_delays
from jaxsysid.records.record import Record

_MOST_ROUNDS, _PROMISING, _MOST = 8, 0.25, 0.8
# A less likely flaw is taken only if it explains this much more, as a share and in all.
_CLEARLY = 1.02, 8.0
# A record that holds so many pieces of this length is looked at on one of them first.
_PIECES, _PIECE = 3, 8192


def _records(fitted: Fitted[Any]) -> tuple[Record, ...]:
    return fitted.scoring.problem.records


def _barred(fitted: Fitted[Any]) -> list[str]:
    if not isinstance(fitted.scoring, Likelihood):
        return ["delay", "gain"] * is_one_line(_records(fitted))
    model = fitted.scoring.problem.model
    return ["gain"] * (not takes_gains(model)) + ["delay"] * (not takes_delays(model, fitted.ranges))


def _is_promising(found: list[Evidence], residuals: np.ndarray, records: tuple[Record, ...]) -> bool:
    """A filter's refits are dear, and in vain where its innovations will stay far from sound."""
    explained = sum(one.explained for one in found)
    if found[0].flaw.kind.endswith(("delay", "gain")) and explained > _MOST * driven(residuals, records)[0] > 0:
        return True
    return explained > _PROMISING * predictable(residuals)


def strongest(fitted: Fitted[Any], rule: Rule, residuals: np.ndarray) -> tuple[list[Evidence], Local | None]:
    """The flaw that explains most, with those of its kind on other channels; and the look that was taken."""
    records, barred = _records(fitted), _barred(fitted)
    listed = list(suspects(records, residuals, fitted.ranges))
    listed = [one for one in listed if Flaw.named(next(iter(one))).kind.removeprefix("input_") not in barred]
    if has_delays(fitted.scoring.problem.model):
        listed = [one for one in listed if not Flaw.named(next(iter(one))).kind.startswith(("input_", "delay"))]
    weighed, local = evidence.for_suspects(fitted, listed, float(records[0].dt))
    if not (found := [one for one in weighed if rule(one)]):
        return [], local
    most = max(one.explained for one in found)
    best = next(one for one in found if one.explained * _CLEARLY[0] + _CLEARLY[1] >= most)
    if best.flaw.kind not in ("offset", "drift"):
        return [best], local
    return [one for one in found if one.flaw.kind == best.flaw.kind and one.explained > best.explained / 3], local


def is_past_mending(fitted: Fitted[Likelihood]) -> bool:
    """Whether a piece of a long record already shows a misfit that no flaw explains, which spares a look at the whole.

    A piece that is sound decides nothing, since the whole may hold a smaller flaw or a slower one.
    """
    problem = fitted.scoring.problem
    if len(problem.record) < _PIECES * _PIECE or flaws_among(fitted.ranges):
        return False
    piece = dataclasses.replace(problem, records=tuple(one[:_PIECE] for one in problem.records))
    peak = fitted.peak._replace(information=fitted.peak.information * piece.samples / problem.samples)
    fitted = Fitted(fitted.scoring.on(piece), peak)
    if not fitted.local or is_nearly_sound(residuals := fitted.local.residuals, piece.records):
        return False
    found = strongest(fitted, evidence.beyond_chance, residuals)[0]
    return not (found and _is_promising(found, residuals, piece.records))


def recentred(fitted: Fitted[Any]) -> Fitted[Any]:
    """A delay that has run into an end of its range gets a new one."""
    for _ in range(_MOST_ROUNDS):
        places, values, further = dict(zip(fitted.ranges, fitted.peak.point, strict=True)), fitted.values, {}
        for flaw in flaws_among(places):
            if flaw.kind.endswith("delay") and abs(places[flaw.name] - 0.5) > 0.4:
                further |= delay(flaw, values[flaw.name], _records(fitted)[0])
        if not (further and (moved := fitted.refitted(further))):
            break
        fitted = moved
    return fitted


def pruned(fitted: Fitted[Any], rule: Rule) -> Fitted[Any]:
    while weak := [one for one in evidence.for_repairs(fitted, float(_records(fitted)[0].dt)) if not rule(one)]:
        if not (smaller := fitted.refitted({}, min(weak, key=lambda one: one.explained).suspect)):
            break
        fitted = smaller
    return fitted


def with_flaws_found(fitted: Fitted[Any], rule: Rule) -> Fitted[Any]:
    for _ in range(_MOST_ROUNDS):
        found = strongest(fitted, rule, fitted.local.residuals)[0] if fitted.local else []
        if found and fitted.local and isinstance(fitted.scoring, Likelihood):
            found *= _is_promising(found, fitted.local.residuals, _records(fitted))
        further = {name: unknown for one in found for name, unknown in one.suspect.items()}
        if not (further and (larger := fitted.refitted(further))):
            break
        fitted = recentred(larger)
    return fitted
