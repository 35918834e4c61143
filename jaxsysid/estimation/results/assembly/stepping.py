"""Intervals that allow for the error of the scheme's step."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsysid.estimation.objectives.step_error import step_bias
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.estimate import Estimate, Marginal
from jaxsysid.schemes.base import Scheme

# In standard deviations: a bias that earns a wider interval, and one that earns a shorter step.
_NOTABLE, _HARMFUL = 0.3, 0.8


class Stepping(NamedTuple):
    found: dict[str, Marginal]
    steps: list[str]
    warnings: list[str]
    finer: Scheme | None = None
    """With which to search again, unless the user fixed the step."""


def _widened(marginal: Marginal, bias: float, scores: np.ndarray, low: float, high: float) -> Marginal:
    was = marginal.estimate
    ends = (was.mean + side * np.hypot(end - was.mean, 1.96 * bias) for side, end in ((-1, was.low), (1, was.high)))
    ends = np.clip(list(ends), low, high).tolist()
    estimate = Estimate(was.mean, float(np.hypot(was.sd, bias)), ends[0], ends[1], was.monte_carlo_error)
    return Marginal(estimate, np.clip(marginal.draws + bias * scores, low, high))


def allowing_for_step(problem: Problem, found: dict[str, Marginal], values: Mapping[str, float]) -> Stepping:
    ranges, scheme = problem.unknowns.ranges, problem.filter.predict.scheme
    biases = step_bias(problem, values, {name: found[name].draws for name in ranges})
    sizes = {name: abs(bias) / found[name].estimate.sd for name, bias in biases.items()}
    if not sizes or sizes[worst := max(sizes, key=lambda name: sizes[name])] < _NOTABLE:
        return Stepping(found, [], [])
    count = len(found[worst].draws)
    scores = np.random.default_rng(0).permutation(special.ndtri((np.arange(count) + 0.5) / count))
    wider = {name: _widened(found[name], bias, scores, *ranges[name][:2]) for name, bias in biases.items()}
    said = f"The scheme's step moves {worst} by about {sizes[worst]:.2g} sd, and the intervals allow for that."
    if sizes[worst] < _HARMFUL:
        return Stepping(found | wider, [said], [])
    finer = None
    if isinstance(substeps := getattr(scheme, "substeps", None), int):
        # An error of the second order falls fourfold for each halving.
        halvings = int(np.clip(np.ceil(np.log(sizes[worst] / _HARMFUL) / np.log(4)), 1, 2))
        finer = dataclasses.replace(scheme, substeps=substeps * 2**halvings)  # pyright: ignore[reportArgumentType]
    return Stepping(found | wider, [], [f"{said} More sub-steps would narrow them."], finer)
