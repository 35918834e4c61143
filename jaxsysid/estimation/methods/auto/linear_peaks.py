"""The peaks of a linear model's likelihood, for up to a hundred unknowns and more.

Gauss-Newton steps climb with process noise of a free level, which starts high and smooths the false peaks away (see
`basins`). It falls stage by stage as the fit improves, and is then taken out. Starts follow one another while they
are cheap, unless the first few all agree. A peak whose residuals are white predicts as well as any can; without one,
the starts go on until the best peak has been found twice.
"""

import numpy as np

from jaxsysid._messages import counted
from jaxsysid._progress import Progress
from jaxsysid.estimation.methods.auto import basins
from jaxsysid.estimation.methods.auto.examination.soundness import coloured_channels
from jaxsysid.estimation.methods.auto.sensitivities import BySensitivities
from jaxsysid.estimation.methods.auto.slack import Space
from jaxsysid.estimation.problem.linear import LinearProblem, status_of
from jaxsysid.estimation.problem.sketch import sketch
from jaxsysid.estimation.results.result import Round
from jaxsysid.estimation.search.quadratic import pull
from jaxsysid.estimation.search.scoring import Peak
from jaxsysid.estimation.space.candidates import stratified_points
from jaxsysid.estimation.space.unknowns import Points

_SPREAD, _LEVELS = 128, 8
_AGREEING, _USUAL_STARTS, _MOST_STARTS = 4, 8, 12
# Unknowns times samples times states squared, for all the starts; and how much more if the residuals are not white.
_CHEAP, _DOUBT = 7e6, 30
_MOST_STEPS = 60


def _starts(scoring: BySensitivities, rng: np.random.Generator, rounds: list[Round]) -> Points:
    """The middle of the ranges first: among many unknowns it is nearer to any answer than a random point is."""
    unknowns = scoring.unknowns
    middles = np.full((_LEVELS, len(unknowns)), 0.5)
    middles[:, [span.automatic for span in unknowns.ranges.values()]] = np.linspace(0.2, 1, _LEVELS)[:, None]
    points = unknowns.starts(np.vstack([middles, stratified_points(_SPREAD, len(unknowns), rng)]), 0.4, 0.55)
    heights = scoring.heights(points)
    rounds.append(Round(scoring.space.unknowns.values(points), heights))
    if not np.isfinite(heights).any():
        raise ValueError(status_of(heights).message)
    order = np.argsort(-heights - pull(unknowns, points)[0])
    return points[[order[order < _LEVELS][0], *order[order >= _LEVELS][: _MOST_STARTS - 1]]]


def _basins(scoring: BySensitivities, starts: Points) -> tuple[list[Peak], int]:
    """And how many starts that took."""
    problem, found, used = scoring.problem, [], 0
    cheap = _CHEAP / (len(scoring.unknowns) * problem.samples * problem.model.state_size**2)
    enough = int(np.clip(cheap, 1, _USUAL_STARTS))
    for used, start in enumerate(starts, 1):
        found = sorted(found + scoring.climb([start], [None], 2.0, _MOST_STEPS), key=scoring.objective, reverse=True)
        if len(found) == used == _AGREEING and len(scoring.distinct(found)) == 1:
            break
        if found and used == enough and not coloured_channels(scoring.scores_at(found[0].point)):
            break
        # Each climb stops within a few units of its peak.
        twice = len(found) > 1 and scoring.objective(found[0]) - scoring.objective(found[1]) < 10
        if twice and used >= min(_DOUBT * cheap, _USUAL_STARTS):
            break
    return scoring.distinct(found), used


def find_linear_peaks(
    problem: LinearProblem, space: Space, rng: np.random.Generator, rounds: list[Round], steps: list[str], bar: Progress
) -> tuple[BySensitivities, list[Peak]]:
    """Best first; and the scoring in which they were found."""
    size, rough = len(problem.unknowns), sketch(problem)
    problem.reserve(_SPREAD, 24 * (size + 1) * sum(one.outputs.size for one in problem.records))
    bar.stage("1/4 seeking peaks")
    scoring = BySensitivities(space.with_slack, rough, space, bar.update)
    peaks, used = _basins(scoring, _starts(scoring, rng, rounds))
    steps.append(
        f"The model is linear, so it is stepped exactly. Gauss-Newton steps from {counted(used, 'start')} led to "
        f"{counted(len(peaks), 'peak')}" + f" over {rough.samples} samples" * (rough.samples != problem.samples) + "."
    )
    bar.stage("2/4 refining")
    peaks = basins.without_slack(basins.hopeful(scoring, peaks), size) if peaks else []
    scoring = BySensitivities(space.unknowns, problem, space, bar.update)
    peaks = scoring.climb([peak.point for peak in peaks], list(peaks), 0.1, _MOST_STEPS)
    scoring, peaks = basins.climbed_with_room(scoring, peaks, 0.1, _MOST_STEPS)
    if not peaks:
        raise ValueError("The filter diverged near every peak that the search found. Check the ranges and their units.")
    rounds.append(basins.as_round(scoring.unknowns, peaks))
    return scoring.over(scoring.unknowns), basins.hopeful(scoring, peaks)
