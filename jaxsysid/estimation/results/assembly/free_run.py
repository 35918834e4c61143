"""The first thing to ask of a model: does its free run match the record?"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.objectives.free_fit import FreeFit, best_starts
from jaxsysid.estimation.objectives.free_runs import FreeRuns
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.space.unknowns import Unknowns


class FreeRun(NamedTuple):
    simulated: Float[np.ndarray, "samples outputs"]
    """The records follow one another."""
    errors: Float[np.ndarray, "samples outputs"]
    """Over each channel's sd; zero where nothing was measured."""
    ratios: Float[np.ndarray, " outputs"]
    values: dict[str, float]
    """With the starts."""


def free_run(problem: Problem, values: Mapping[str, float]) -> FreeRun:
    """`values` may hold flaws. Starts that they lack are those that fit best."""
    runs = FreeRuns(problem)
    values = dict(values) if runs.starts.keys() <= values.keys() else dict(values) | best_starts(runs, values)
    fit = FreeFit(Unknowns({}), runs, values)
    simulated = fit.simulated(np.zeros(0))
    with np.errstate(all="ignore"):
        errors = np.where(np.isnan(fit.measured), 0, (fit.measured - simulated) / fit.spreads)
    ratios = fit.ratios(simulated)
    if problem.band:
        # What lies outside the band counts as the instruments' own.
        simulated = fit.recorded - errors * fit.spreads
    return FreeRun(simulated, errors, ratios, values)
