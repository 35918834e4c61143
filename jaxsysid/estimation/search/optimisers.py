"""Optax's optimisers, run for many starts side by side.

The loop is on the host and asks for one bank of gradients a turn. A line search inside the program would compile
the filter twice more, and make every start wait for the slowest one's search.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsysid.numerics.trees import select

Objective = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From rows of coordinates to their heights and gradients. The search goes uphill."""

_MEMORY = 20
_SUFFICIENT_RISE, _FLATTENING = 1e-4, 0.9
_MOST_TRIALS = 20
_LONGEST_STEP = 2.0
# A start is done when it has gained less than this much log-likelihood in this many steps.
_SETTLED, _PATIENCE = 1e-3, 5

_select_rows = jax.jit(jax.vmap(select))


@functools.cache
def _directions() -> tuple[Any, Any]:
    """How L-BFGS starts and goes on. Optax is imported here, since most searches never need it."""
    import optax

    rule = optax.scale_by_lbfgs(_MEMORY)
    return jax.vmap(rule.init), jax.jit(jax.vmap(rule.update))


class Ascent(NamedTuple):
    points: np.ndarray
    heights: np.ndarray
    converged: np.ndarray
    history: list[tuple[np.ndarray, np.ndarray]]
    """The points and heights after each turn."""


def _checked(objective: Objective, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    heights, gradients = objective(points)
    sound = np.isfinite(heights) & np.isfinite(gradients).all(axis=1)
    return np.where(sound, heights, -np.inf), np.where(sound[:, None], gradients, 0)


def lbfgs(objective: Objective, points: np.ndarray, turns: int) -> Ascent:
    """Each start brackets its own step length by the weak Wolfe conditions."""
    count, (heights, gradients) = len(points), _checked(objective, points)
    begin, new_direction = _directions()
    state = begin(points)
    done, moved, recent, history = np.isinf(heights), np.ones(count, bool), [[height] for height in heights], []
    directions, (lengths, short, long, trials) = np.zeros_like(points), np.zeros((4, count))
    for _ in range(turns):
        fresh, following = new_direction(-gradients, state, points)
        state, fresh = _select_rows(moved, following, state), -np.nan_to_num(np.asarray(fresh, float))
        uphill = np.sum(fresh * gradients, axis=1, keepdims=True) > 0
        directions = np.where(moved[:, None], np.where(uphill, fresh, gradients), directions)
        longest = _LONGEST_STEP / np.maximum(np.abs(directions).max(axis=1), 1e-300)
        lengths, trials = np.where(moved, np.minimum(1, longest), lengths), np.where(moved, 0, trials + 1)
        short, long = np.where(moved, 0, short), np.where(moved, np.inf, long)
        tried = points + (lengths * ~done)[:, None] * directions
        new_heights, new_gradients = _checked(objective, tried)
        slope, new_slope = (np.sum(directions * each, axis=1) for each in (gradients, new_gradients))
        risen = new_heights > heights + _SUFFICIENT_RISE * lengths * slope
        enough = (new_slope < _FLATTENING * slope) | (lengths >= longest) | (trials > _MOST_TRIALS / 2)
        moved = risen & enough & ~done
        short, long = np.where(risen, lengths, short), np.where(risen, long, lengths)
        lengths = np.where(np.isinf(long), np.minimum(4 * lengths, longest), 0.7 * short + 0.3 * np.nan_to_num(long))
        points, gradients = np.where(moved[:, None], tried, points), np.where(moved[:, None], new_gradients, gradients)
        heights = np.where(moved, new_heights, heights)
        for row in np.flatnonzero(moved):
            recent[row].append(heights[row])
            done[row] = len(recent[row]) > _PATIENCE and heights[row] - recent[row][-_PATIENCE - 1] < _SETTLED
        done |= ~moved & ((trials >= _MOST_TRIALS) | (slope * lengths < 1e-5 * _SETTLED))
        history.append((points, heights))
        if done.all():
            break
    return Ascent(points, heights, done & np.isfinite(heights), history)


def adam(objective: Objective, points: np.ndarray, turns: int, rate: float) -> Ascent:
    """For noisy gradients. The rate decays a hundredfold, and the last quarter of the path is averaged."""
    import optax

    # A short memory of the gradient's size, which falls by orders of magnitude on the way in.
    optimiser = optax.adam(optax.cosine_decay_schedule(rate, turns, alpha=0.01), b1=0.8, b2=0.9)
    state, update, history = optimiser.init(points), jax.jit(optimiser.update), []
    for _ in range(turns):
        heights, gradients = _checked(objective, points)
        history.append((points, heights))
        change, state = update(-gradients, state)
        points = points + np.asarray(change, float)
    points, heights = (np.mean(part, axis=0) for part in zip(*history[-max(1, turns // 4) :], strict=True))
    return Ascent(points, heights, np.isfinite(heights), history)
