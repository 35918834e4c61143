"""A parameter that the user fixed, set free."""

from collections.abc import Mapping

import numpy as np

from jaxsysid.estimation.methods.auto.examination.terms.base import PhysicsTerm
from jaxsysid.estimation.objectives.tangent import Tangent
from jaxsysid.estimation.problem.flaws import without_flaws
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.models.core.noise import is_noise_level

_MOST_TRIED = 24


def fixed_parameters(problem: Problem) -> dict[str, np.ndarray]:
    """The system's own. One that stands for a value in each mode has all those."""
    model, taken = problem.model, {name.partition("[")[0] for name in problem.unknowns.ranges}
    system = model._system().parameters()
    present = {name: value for name, value in model.parameters().items() if name not in taken and name in system}
    by_mode = {
        name: np.resize(0.0 if present[name] is None else present[name], count).astype(float)
        for name, count in model._by_mode().items()
        if name in present and 1 < count <= _MOST_TRIED
    }
    scalars = [name for name, value in present.items() if value is not None and not np.ndim(value)]
    names = [name for name in scalars if not (is_noise_level(name) or name.startswith("initial_"))]
    return {name: np.array(present[name], float) for name in names[:_MOST_TRIED]} | by_mode


def unknown_parameters(problem: Problem, values: Mapping[str, float]) -> dict[str, np.ndarray]:
    return {name: np.array(values[name]) for name in without_flaws(problem.unknowns.ranges) if not is_noise_level(name)}


def freed(tangent: Tangent, causes: Mapping[str, np.ndarray]) -> dict[str, PhysicsTerm]:
    """`causes` are the parameters along which the tangent was taken."""
    slopes, first, found = tangent.slopes, 0, {}
    for name in sorted(causes):
        own, label = slice(first, first := first + causes[name].size), f"{name}[*]" if causes[name].ndim else name
        effect = slopes.rate_by_cause[..., own], slopes.output_by_cause[..., own]
        found[name] = PhysicsTerm(f"another value of {label!r}", *effect, parameter=label)
    return found


def starts(tangent: Tangent) -> PhysicsTerm:
    """Of every record. A change of the first state acts as a push over the first step."""
    slopes, (count, size) = tangent.slopes, tangent.states.shape
    firsts = np.cumsum([0, *map(len, tangent.records[:-1])])
    pushes, readings = (np.zeros((count, rows, len(firsts), size)) for rows in (size, slopes.output.shape[1]))
    for number, row in enumerate(firsts):
        pushes[row, :, number] = np.linalg.lstsq(slopes.spreading[row], slopes.transition[row])[0]
        readings[row, :, number] = slopes.output_by_state[row]
    return PhysicsTerm("another start", pushes.reshape(count, size, -1), readings.reshape(*readings.shape[:2], -1))
