"""The gradient method: climb from many starts by automatic differentiation, then take Laplace's approximation."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special
from tqdm import tqdm

from jaxsysid._messages import check_count, unknown_name
from jaxsysid.estimation import optimisers, summary
from jaxsysid.estimation.candidates import sobol_points
from jaxsysid.estimation.differentiation import differentiable, slopes
from jaxsysid.estimation.problem import Problem, Records, prepare
from jaxsysid.estimation.quadratic import CUBE_PRECISION, Quadratic, inverse, pull, root
from jaxsysid.estimation.result import Evidence, Result, Round
from jaxsysid.estimation.unknowns import Unknowns
from jaxsysid.filters.filter import Filter
from jaxsysid.models.base import Model
from jaxsysid.numerics import random

_TARGETS = ("posterior", "likelihood")
_ADAM_RATE = 0.15
_HESSIAN_PASSES = 3
_NOISY_REPEATS = 16
_MOST_ROUNDS_KEPT = 25


class _Surface:
    """The log-likelihood over the cube and, after it, each record's initial state in standard deviations."""

    def __init__(self, problem: Problem, width: int, key: PRNGKeyArray, bar: tqdm) -> None:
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
        for record, start in zip(problem.records, starts, strict=True):
            own = values | ({"initial_state": sd * start} if self.states else {})
            key = random.derive(self._key, next(self._calls), random.Stream.SEARCH)
            found, gradients, status = slopes(problem.filter, model, own, record, key)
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


@dataclasses.dataclass(frozen=True)
class Gradient:
    """The `"gradient"` method of `identify`, with its settings: L-BFGS for a Gaussian filter, Adam for particles.

    Each estimate's `mean` is the peak, except for a noise level that was left out.

    Args:
        starts: How many, spread over the ranges and run as one bank.
        steps: The most gradients for each start.
        maximise: `"posterior"`; or `"likelihood"`, which keeps only the ends of the priors.
    """

    starts: int = 8
    steps: int = 200
    maximise: Literal["posterior", "likelihood"] = "posterior"

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        check_count("steps", self.steps)
        if self.maximise not in _TARGETS:
            raise unknown_name("thing to maximise", self.maximise, _TARGETS)

    def _search(
        self, model: Model, records: Records, ranges: Mapping[str, Any], filter: Filter, key: PRNGKeyArray, bar: tqdm
    ) -> Result:
        problem, rng, noisy = (
            prepare(model, records, ranges, differentiable(filter)),
            random.host_generator(key),
            filter._is_random,
        )
        spans = problem.unknowns.ranges
        if self.maximise == "likelihood":
            spans = {name: s if s.automatic else s._replace(bell=None, in_logs=False) for name, s in spans.items()}
        problem = dataclasses.replace(problem, unknowns=Unknowns(spans).in_logs())
        unknowns, surface = problem.unknowns, _Surface(problem, self.starts, key, bar)
        size, spans = surface.size, unknowns.ranges
        # The mode is that of the density in the values, which for a prior in the logarithm has a factor 1 / value.
        tilt = np.array([span.length * (span.in_logs and not span.automatic) for span in spans.values()])

        def in_cube(free: np.ndarray) -> np.ndarray:
            return np.hstack([special.expit(free[:, :size]), free[:, size:]])

        def objective(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = in_cube(free)
            (heights, gradients), points = surface(rows), rows[:, :size]
            added, slope, _ = pull(unknowns, points)
            gradients[:, :size] = (gradients[:, :size] + slope - tilt) * points * (1 - points)
            return heights + added - points @ tilt, gradients

        starts = 0.1 + 0.8 * sobol_points(self.starts, size, rng)
        for axis, span in enumerate(spans.values()):
            starts[:, axis] = 0.6 + 0.3 * starts[:, axis] if span.automatic else starts[:, axis]
            starts[:, axis] = span.quantile(starts[:, axis]) if span.bell else starts[:, axis]
        free = np.pad(special.logit(starts), ((0, 0), (0, surface.states)))
        bar.set_description("climbing")
        ascent = (
            optimisers.adam(objective, free, self.steps, _ADAM_RATE)
            if noisy
            else optimisers.lbfgs(objective, free, self.steps)
        )
        if not np.isfinite(ascent.heights).any():
            raise ValueError(surface.failure or "The gradient is not finite at any start. Try the auto or bank method.")
        best, ends = int(np.argmax(ascent.heights)), in_cube(ascent.points)
        bar.set_description("curvature")
        quadratic, errors, is_peak = _laplace(surface, ends[best], noisy)
        sample, peak = quadratic.sample(rng), quadratic.point
        spread = sample.points.std(axis=0)
        if noisy:
            # Adam stops only near the peak, and the averaged gradient says where that is.
            _, slope, curvature = pull(unknowns, peak[None])
            precision = quadratic.information + np.diag(curvature + CUBE_PRECISION)
            peak = np.clip(peak + inverse(precision) @ (quadratic.gradient + slope[0] - tilt), 0, 1)
        found = summary.marginals(
            spans,
            unknowns.table(sample.points),
            np.full(len(sample.points), 1 / len(sample.points)),
            errors * unknowns.slopes(peak[None])[0],
            rng,
        )
        for name, value in unknowns.values(peak[None]).items():
            if not spans[name].automatic:
                found[name] = found[name]._replace(
                    estimate=dataclasses.replace(found[name].estimate, mean=float(value[0]))
                )
        agreeing = np.all(np.abs(ends[:, :size] - peak) < 3 * spread, axis=1)
        notes = []
        if not (ascent.converged[best] and is_peak and agreeing[best]):
            notes.append(
                f"The climb did not converge in {self.steps} steps, so the estimates are rough. Allow more steps."
            )
        elif self.starts > 2 and agreeing.sum() == 1:
            notes.append(
                "Only one start reached this peak, so a higher one may exist. Use more starts, or the auto method."
            )
        kept = ascent.history[:: -max(1, len(ascent.history) // _MOST_ROUNDS_KEPT)][::-1]
        rounds = [Round(unknowns.values(in_cube(points)), heights) for points, heights in kept]
        residuals = problem.residuals_at(summary.means(found), random.derive(key, 0, random.Stream.SEARCH), 1)
        method = f"{'Adam' if noisy else 'L-BFGS'} from {summary.counted(self.starts, 'start')}, {{}}"
        steps = [f"{agreeing.sum()} of {self.starts} starts reached the peak. The intervals are Laplace's, unchecked."]
        evidence = None if noisy else Evidence(sample.log_evidence, sample.evidence_error)
        return summary.result_of(problem, found, residuals, rounds, method, notes, key, steps=steps, evidence=evidence)


def _laplace(surface: _Surface, centre: np.ndarray, noisy: bool) -> tuple[Quadratic, np.ndarray, bool]:
    """The quadratic with the initial states integrated out, the Monte Carlo error of its peak, and whether it is one.

    The Hessian comes from differences of gradients, along axes that each pass fits better to the posterior. Noisy
    gradients need long differences, and many of them.
    """
    size, total, unknowns = surface.size, len(centre), surface.problem.unknowns
    floor = np.diag(np.append(pull(unknowns, centre[None, :size])[2] + CUBE_PRECISION, np.zeros(total - size)))
    axes, reach = np.eye(total) * (0.02 if noisy else 1e-4), 1.5 if noisy else 0.05
    for index in range(_HESSIAN_PASSES):
        margin = np.append(np.abs(axes[:size]).max(axis=1), np.full(total - size, -np.inf))
        inside = np.clip(centre, margin, 1 - margin)
        repeats = _NOISY_REPEATS // (1 if index == _HESSIAN_PASSES - 1 else 4) if noisy else 1
        heights, gradients = surface(np.tile(np.vstack([inside + axes.T, inside - axes.T, centre]), (repeats, 1)))
        if not np.isfinite(gradients).all():
            raise ValueError("The gradient is not finite beside the peak. Try the auto or bank method.")
        gradients = gradients.reshape(repeats, -1, total)
        ahead, behind = np.split(gradients.mean(axis=0)[:-1], 2)
        along = (behind - ahead) @ axes / 2
        strengths, directions = np.linalg.eigh((along + along.T) / 2)
        back = np.linalg.inv(axes).T @ directions
        hessian = back * np.abs(strengths) @ back.T
        is_peak = np.linalg.eigvalsh(np.diag(strengths) + np.linalg.inv(back) @ floor @ np.linalg.inv(back).T).min() > 0
        covariance = inverse(hessian + floor + np.diag(1e-9 * (np.arange(total) >= size)))
        axes = reach * root(covariance)
        axes *= np.minimum(1, (0.1 if noisy else 0.01) / np.maximum(np.abs(axes[:size]).max(axis=0), 1e-300))
    gradient, errors = gradients[0, -1], np.zeros(size)
    if noisy:
        gradient = np.mean([ahead, behind], axis=(0, 1)) - hessian @ (centre - inside)
        errors = (gradients[:, :-1].mean(axis=1) @ covariance).std(axis=0, ddof=1)[:size] / np.sqrt(repeats)
    by_states = np.linalg.solve(hessian[size:, size:], hessian[size:, :size])
    height = heights[2 * total :: 2 * total + 1].mean() - 0.5 * np.linalg.slogdet(hessian[size:, size:])[1]
    gradient, information = (
        gradient[:size] - gradient[size:] @ by_states,
        hessian[:size, :size] - hessian[:size, size:] @ by_states,
    )
    quadratic = Quadratic.about(unknowns, centre[:size], float(height), gradient, information)
    # Unlike the Fisher information, a Hessian changes with the axis wherever there is a slope.
    bent = information + np.diag(np.maximum(quadratic.rates * gradient, -np.diagonal(information) * 0.99))
    return dataclasses.replace(quadratic, information=bent), errors, bool(is_peak)
