"""The gradient method: climb from many starts by automatic differentiation, then take Laplace's approximation."""

import dataclasses
from typing import Literal

import numpy as np
from scipy import special

from jaxsysid._messages import check_count, counted, unknown_name
from jaxsysid.estimation.methods.base import Method, Task
from jaxsysid.estimation.objectives.differentiation import differentiable
from jaxsysid.estimation.objectives.laplace import laplace, slopes_of
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.result import Evidence, Result, Round
from jaxsysid.estimation.search import optimisers
from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, inverse, pull
from jaxsysid.estimation.space.candidates import sobol_points
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.numerics import random

_TARGETS = ("posterior", "likelihood")
_ADAM_RATE = 0.15
_MOST_ROUNDS_KEPT = 25


@dataclasses.dataclass(frozen=True)
class Gradient(Method):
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

    def search(self, task: Task) -> Result:
        key, bar, filter = task.key, task._bar, task._filter
        problem, rng, noisy = (
            task._with(filter=differentiable(filter))._problem,
            random.host_generator(key),
            filter._is_random,
        )
        spans = problem.unknowns.ranges
        if self.maximise == "likelihood":
            spans = {name: s if s.automatic else s._replace(bell=None, in_logs=False) for name, s in spans.items()}
        problem = dataclasses.replace(problem, unknowns=Unknowns(spans).in_logs())
        problem.reserve(self.starts, 16 * self.starts * self.steps * len(spans), gradient=True)
        unknowns, surface = problem.unknowns, slopes_of(problem, self.starts, key, bar)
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

        starts = unknowns.starts(0.1 + 0.8 * sobol_points(self.starts, size, rng), 0.6, 0.3)
        free = np.pad(special.logit(starts), ((0, 0), (0, surface.states)))
        bar.stage("climbing")
        ascent = (
            optimisers.adam(objective, free, self.steps, _ADAM_RATE)
            if noisy
            else optimisers.lbfgs(objective, free, self.steps)
        )
        if not np.isfinite(ascent.heights).any():
            raise ValueError(surface.failure or "The gradient is not finite at any start. Try the auto or bank method.")
        best, ends = int(np.argmax(ascent.heights)), in_cube(ascent.points)
        bar.stage("curvature")
        quadratic, errors, is_peak = laplace(surface, ends[best], noisy)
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
        residuals = problem.residuals_at(summary.means(found), random.derive(key, 0, random.Stream.SEARCH))
        method = f"{'Adam' if noisy else 'L-BFGS'} from {counted(self.starts, 'start')}, {{}}"
        steps = [f"{agreeing.sum()} of {self.starts} starts reached the peak. The intervals are Laplace's, unchecked."]
        evidence = None if noisy else Evidence(sample.log_evidence, sample.evidence_error)
        return summary.result_of(problem, found, residuals, rounds, method, notes, key, steps=steps, evidence=evidence)
