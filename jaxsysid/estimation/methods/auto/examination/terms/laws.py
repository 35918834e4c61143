"""A law of force on a link: between two points that an element joins, or else on one of the model's coordinates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.methods.auto.examination.terms.base import PhysicsTerm
from jaxsysid.estimation.objectives.tangent import Tangent
from jaxsysid.models.core.base import ContinuousModel, Model
from jaxsysid.models.wrappers.pulling import link_names

Signal = Float[np.ndarray, " samples"]

# The shares of the time for which a stop is closed, and the stretches at which a joint yields, in their RMS.
_CLOSED, _YIELDING = (0.5, 0.15), (0.3, 1.5)
SHAPES = 4 + 2 * len(_CLOSED) + len(_YIELDING)
# The cosine between a state and another's rate, at which it is that one's velocity.
_PARALLEL = 0.99


class _Link(NamedTuple):
    place: str
    stretch: Signal
    rate: Signal
    pushes: Float[np.ndarray, "samples states"]
    readings: Float[np.ndarray, "samples outputs"]
    """These two are of a unit force that resists the stretch."""


def _yielding(stretch: Signal, limit: float) -> Signal:
    """Dahl's force, which fades towards a unit against the motion. Steps are joined in pairs, and those in pairs."""
    moves = np.diff(stretch, prepend=stretch[0])
    kept, span = np.exp(-np.abs(moves) / limit), 1
    force = np.sign(moves) * (1 - kept)
    while span < len(force):
        force[span:], kept[span:] = force[span:] + kept[span:] * force[:-span], kept[span:] * kept[:-span]
        span *= 2
    return force


def _forces(stretch: Signal, rate: Signal) -> Iterator[tuple[str, Signal, bool]]:
    """Each with its words, and whether it is passive. The laws with no shape to choose come first."""
    yield "a cubic spring", stretch**3, False
    yield "a quadratic spring", stretch**2, False
    yield "dry friction", np.sign(rate), True
    yield "quadratic drag", rate * np.abs(rate), True
    for share in _CLOSED:
        yield "a cable that goes slack", np.maximum(stretch - np.quantile(stretch, 1 - share), 0), True
        yield "a gap that closes", np.minimum(stretch - np.quantile(stretch, share), 0), True
    for limit in _YIELDING:
        yield "hysteresis", _yielding(stretch, limit * stretch.std()), True


def _coordinates(tangent: Tangent, size: int) -> Iterator[_Link]:
    """A coordinate is a state whose rate is another state. An output that follows its rate is an accelerometer."""
    slopes, states = tangent.slopes, tangent.states[:, :size]
    rates, middles = slopes.rate[:-1, :size], (states[1:] + states[:-1]) / 2
    cosines = rates.T @ middles / (np.outer(*(np.linalg.norm(one, axis=0) for one in (rates, middles))) + 1e-300)
    np.fill_diagonal(cosines, 0)
    pairs = [(int(cosines[:, speed].argmax()), speed) for speed in range(size) if cosines[:, speed].max() > _PARALLEL]
    pairs = [(place, speed) for place, speed in pairs if cosines[place].argmax() == speed]
    sensors = slopes.output_by_state.mean(axis=0)[:, :size]
    for place, speed in pairs:
        row = slopes.rate_by_state[:, speed, :size].mean(axis=0)
        factors = sensors[:, place] / (row[place] or np.inf)
        feels = np.isclose(sensors, np.outer(factors, row), rtol=0.5, atol=0).all(axis=1)
        words = f" on state {place}" if len(pairs) > 1 else ""
        yield _Link(
            words, states[:, place], states[:, speed], -np.eye(tangent.states.shape[1])[speed], -factors * feels
        )


def _links(tangent: Tangent, model: Model) -> Iterator[_Link]:
    slopes, names = tangent.slopes, link_names(model)
    if not names and isinstance(model, ContinuousModel):
        yield from _coordinates(tangent, model._system().state_size)
    for at, name in enumerate(names):
        effect = (part[..., at - len(names)] for part in (slopes.rate_by_cause, slopes.output_by_cause))
        yield _Link(f" at {name}", *slopes.links[:, :, at].T, *effect)


def laws(tangent: Tangent, model: Model) -> Iterator[PhysicsTerm]:
    for link in (link for link in _links(tangent, model) if link.stretch.std() > 0):
        for words, force, is_passive in _forces(link.stretch, link.rate):
            over_step = (force + np.append(force[1:], force[-1])) / 2
            pushes, readings = link.pushes * over_step[:, None], link.readings * force[:, None]
            yield PhysicsTerm(words + link.place, pushes[..., None], readings[..., None], is_passive=is_passive)
