"""The peaks of a nonlinear model with an unmeasured input.

The input's states and terms make every filter dear, and its freedom smooths the likelihood. So the wide search runs on
the model's tangent at rest, which is linear, and only its best peak is climbed with the model itself.
"""

import dataclasses

import numpy as np

from jaxsysid._progress import Progress
from jaxsysid.estimation.methods.auto import basins
from jaxsysid.estimation.methods.auto.differences import ByDifferences
from jaxsysid.estimation.methods.auto.linear_peaks import find_linear_peaks
from jaxsysid.estimation.methods.auto.slack import Space
from jaxsysid.estimation.objectives.innovation_bank import InnovationBank
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.result import Round
from jaxsysid.estimation.search.scoring import Peak
from jaxsysid.estimation.space.candidates import stratified_points
from jaxsysid.filters.named import kalman
from jaxsysid.models.queries.contacts import sliding

# So many keep an input's filter stable up to the Nyquist frequency.
_FEWEST_SUBSTEPS = 3
_TRIES_PER_UNKNOWN = 16


def _starts(scoring: ByDifferences, peak: Peak, rng: np.random.Generator) -> np.ndarray:
    """The unknowns that the tangent does not feel, such as a cubic stiffness, are tried over their ranges."""
    given = np.array([not span.automatic for span in scoring.unknowns.ranges.values()])
    if not (count := int(np.sum(unfelt := given & (np.diagonal(peak.information) < 1e-3)))):
        return peak.point
    points = np.tile(peak.point, (_TRIES_PER_UNKNOWN * count, 1))
    points[:, unfelt] = stratified_points(len(points), count, rng)
    return points[np.argmax(scoring.heights(points))]


def find_latent_peaks(
    problem: Problem, rng: np.random.Generator, rounds: list[Round], steps: list[str], bar: Progress
) -> tuple[ByDifferences, list[Peak]]:
    """As `find_peaks`."""
    parts = problem.records, problem.unknowns, kalman(), problem.uncertain_start, problem._scales
    tangent = LinearProblem(sliding(problem.model), *parts)
    rough, (best, *_) = find_linear_peaks(tangent, Space.of(tangent), rng, rounds, [], bar)
    problem = dataclasses.replace(problem, unknowns=rough.unknowns)
    if problem.most_substeps:
        problem = dataclasses.replace(problem, most_substeps=max(problem.most_substeps, _FEWEST_SUBSTEPS))
    problem = problem.stepped_for(rough.unknowns.values(best.point[None]), _FEWEST_SUBSTEPS)
    bar.stage("2/4 refining")
    bank = InnovationBank(problem, bar.update)
    scoring = ByDifferences(problem.unknowns, bank, Space(problem.unknowns), None)
    peaks = scoring.climb([_starts(scoring, best, rng)], [None], 0.5, 40)
    scoring, peaks = basins.climbed_with_room(scoring, peaks, 0.5, 40)
    if not peaks:
        raise ValueError("The filter diverged near the peak that the search found. Check the ranges and their units.")
    rounds.append(basins.as_round(scoring.unknowns, peaks))
    steps.append("The ranges were searched with the model's tangent at rest, and its best peak refined with the model.")
    return scoring, peaks
