"""The likelihood's gradient over a problem's unknowns, and Laplace's approximation from differences of it."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._progress import Progress
from jaxsysid.estimation.objectives.differentiation import slopes
from jaxsysid.estimation.problem.linear import LinearProblem, status_of
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, Quadratic, inverse, pull, root
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics import random

# Noisy gradients need long differences, and many of them: repeats in each pass, and the step in standard deviations.
_EXACT, _NOISY = ((1, 1, 1), 0.05), ((4, 4, 16), 1.5)


class Slopes:
    """The log-likelihood over the cube and, after it, each record's initial state in standard deviations."""

    def __init__(self, problem: Problem, width: int, key: PRNGKeyArray, bar: Progress) -> None:
        self.problem, self.width, self._key, self._bar, self._calls = problem, width, key, bar, itertools.count(1)
        self.size = len(problem.unknowns)
        self.states = problem.model.state_size * len(problem.records) * problem.uncertain_start
        self.failure = ""

    def _bank(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, unknowns = self.problem, self.problem.unknowns
        values, starts = unknowns.values(rows), np.split(rows[:, self.size :], len(problem.records), axis=1)
        heights, by_values, by_starts = -0.5 * np.sum(rows[:, self.size :] ** 2, axis=1), 0.0, []
        model, sd = problem.model, problem.start_sd
        if self.states:
            # The small spread keeps the first score finite for a sensor without noise.
            model = model.replace({"initial_sd": 1e-6 * sd})
        for number, start in enumerate(starts):
            own = values | ({"initial_state": sd * start} if self.states else {})
            key = random.derive(self._key, next(self._calls), random.Stream.SEARCH)
            found, gradients, status = slopes(
                problem.filter, for_record(model, number), own, problem.as_compiled(number), key
            )
            heights, self.failure = heights + found, status.message
            by_values = by_values + np.stack([gradients[name] for name in values], axis=1)
            by_starts.append(sd * gradients["initial_state"] - start if self.states else start)
        self._bar.update()
        return heights, np.hstack([by_values * unknowns.slopes(rows), *by_starts])

    def __call__(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.resize(rows, (-(-len(rows) // self.width), self.width, rows.shape[1]))
        with np.errstate(invalid="ignore", over="ignore"):
            heights, gradients = zip(*map(self._bank, padded), strict=True)
        return np.concatenate(heights)[: len(rows)], np.vstack(gradients)[: len(rows)]


class LinearSlopes(Slopes):
    """A linear problem integrates its initial states out by itself."""

    def __init__(self, problem: LinearProblem, width: int, key: PRNGKeyArray, bar: Progress) -> None:
        super().__init__(problem, width, key, bar)
        self.states, self._gradients = 0, problem.gradients

    def _bank(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        heights, gradients = self._gradients(rows)
        self.failure = status_of(heights).message
        self._bar.update()
        return heights, gradients


def slopes_of(problem: Problem, width: int, key: PRNGKeyArray, bar: Progress) -> Slopes:
    if isinstance(problem, LinearProblem):
        return LinearSlopes(problem, width, key, bar)
    return Slopes(problem, width, key, bar)


class _Local(NamedTuple):
    height: float
    gradients: np.ndarray
    """One for each repeat."""
    hessian: np.ndarray
    """Of minus the log-likelihood, made positive."""
    is_peak: bool


def _measure(surface: Slopes, centre: np.ndarray, axes: np.ndarray, floor: np.ndarray, repeats: int) -> _Local:
    margin = np.append(np.abs(axes[: surface.size]).max(axis=1), np.full(surface.states, -np.inf))
    inside = np.clip(centre, margin, 1 - margin)
    heights, gradients = surface(np.tile(np.vstack([inside + axes.T, inside - axes.T, centre]), (repeats, 1)))
    if not np.isfinite(gradients).all():
        raise ValueError("The gradient is not finite beside the peak. Try the auto or bank method.")
    gradients = gradients.reshape(repeats, -1, len(centre))
    ahead, behind = np.split(gradients.mean(axis=0)[:-1], 2)
    along = (behind - ahead) @ axes
    along = (along + along.T) / 4
    strengths, directions = np.linalg.eigh(along)
    back = np.linalg.inv(axes).T @ directions
    hessian = back * np.abs(strengths) @ back.T
    at_centre = gradients[:, -1] if repeats == 1 else gradients[:, :-1].mean(axis=1) - hessian @ (centre - inside)
    is_peak = bool(np.linalg.eigvalsh(along + axes.T @ floor @ axes).min() > 0)
    return _Local(float(heights.reshape(repeats, -1)[:, -1].mean()), at_centre, hessian, is_peak)


def laplace(surface: Slopes, centre: np.ndarray, noisy: bool) -> tuple[Quadratic, np.ndarray, bool]:
    """The quadratic with the initial states integrated out, the Monte Carlo error of its peak, and whether it is one.

    Each pass takes its differences along axes that fit the posterior better.
    """
    size, unknowns, (passes, reach) = surface.size, surface.problem.unknowns, _NOISY if noisy else _EXACT
    floor = np.diag(np.append(pull(unknowns, centre[None, :size])[2] + CUBE_PRECISION, np.full(surface.states, 1e-9)))
    local = _measure(surface, centre, np.eye(len(centre)) * (0.02 if noisy else 1e-4), floor, passes[0])
    for repeats in passes[1:]:
        axes = reach * root(inverse(local.hessian + floor))
        axes *= np.minimum(1, (0.1 if noisy else 0.01) / np.maximum(np.abs(axes[:size]).max(axis=0), 1e-300))
        local = _measure(surface, centre, axes, floor, repeats)
    hessian, gradient = local.hessian, local.gradients.mean(axis=0)
    errors = (local.gradients @ inverse(hessian + floor)).std(axis=0)[:size] / np.sqrt(max(passes[-1] - 1, 1))
    by_states = np.linalg.solve(hessian[size:, size:], hessian[size:, :size])
    height = local.height - 0.5 * float(np.linalg.slogdet(hessian[size:, size:])[1])
    gradient = gradient[:size] - gradient[size:] @ by_states
    information = hessian[:size, :size] - hessian[:size, size:] @ by_states
    quadratic = Quadratic.about(unknowns, centre[:size], height, gradient, information)
    # Unlike the Fisher information, a Hessian changes with the axis wherever there is a slope.
    bent = information + np.diag(np.maximum(quadratic.rates * gradient, -0.99 * np.diagonal(information)))
    return dataclasses.replace(quadratic, information=bent), errors, local.is_peak
