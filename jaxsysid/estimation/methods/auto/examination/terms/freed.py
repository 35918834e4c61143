"""A parameter that the user fixed, set free."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxsysid.estimation.methods.auto.examination.terms.base import PhysicsTerm
from jaxsysid.estimation.objectives.tangent import Tangent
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


def freed(tangent: Tangent, fixed: Mapping[str, np.ndarray]) -> Iterator[PhysicsTerm]:
    slopes, first = tangent.slopes, 0
    for name in sorted(fixed):
        own, label = slice(first, first := first + fixed[name].size), f"{name}[*]" if fixed[name].ndim else name
        effect = slopes.rate_by_cause[..., own], slopes.output_by_cause[..., own]
        yield PhysicsTerm(f"another value of {label!r}", *effect, parameter=label)
