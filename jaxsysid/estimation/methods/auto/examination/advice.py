"""What to free or add, from the slopes of the free run along the parameters that the user fixed."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsysid._messages import listing
from jaxsysid.estimation.objectives.free_fit import FreeFit
from jaxsysid.estimation.objectives.free_runs import FreeRuns
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.assembly.free_run import FreeRun
from jaxsysid.estimation.search.robust import flat
from jaxsysid.filters.named import extended
from jaxsysid.models.core.linearity import is_linear
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.schemes import RungeKutta, substeps

_MOST_TRIED, _MOST_STEPPED_STATES = 24, 4
# A difference should move the outputs by this share of their sd.
_NUDGE = 1e-5
_WORTHWHILE = 0.85
ELSE = "No fixed parameter explains that: add a mode or an element that acts there, or an input that the model lacks."


def _fixed(problem: Problem) -> dict[str, dict[str, float]]:
    """Each by the name under which a user would free it, with its elements."""
    model, taken = problem.model, {name.partition("[")[0] for name in problem.unknowns.ranges}
    present = {name: value for name, value in model.parameters().items() if name not in taken}
    found = {
        f"{name}[*]": {
            f"{name}[{mode}]": float(one)
            for mode, one in enumerate(np.resize(0.0 if present[name] is None else present[name], count))
        }
        for name, count in model._by_mode().items()
        if name in present and 1 < count <= _MOST_TRIED
    }
    scalars = [name for name, value in present.items() if value is not None and not np.ndim(value)]
    names = [name for name in scalars if not (is_noise_level(name) or name.startswith("initial_"))]
    return found | {name: {name: float(present[name])} for name in names[:_MOST_TRIED]}


def _stepped(problem: Problem, values: Mapping[str, float]) -> Problem:
    """A linear problem cannot try a term that makes it nonlinear."""
    model = problem.model.replace({name: values[name] for name in problem.unknowns.ranges})
    scheme = substeps.chosen(
        RungeKutta(), substeps.step_angles(RungeKutta(), model, problem.record), len(problem.record)
    )
    fields: dict[str, Any] = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
    fields["filter"] = extended(scheme=scheme)
    return Problem(**fields)


def _slopes(fit: FreeFit, names: list[str]) -> np.ndarray:
    """Of unit length. A parameter that is zero shows no scale, so the step is found by trying."""
    count, values = len(names) + 1, dict(fit.fixed)
    steps, moves = np.array([1e-6 * (abs(values[name]) or 1) for name in names]), np.zeros(0)
    for _ in range(3):
        candidates = {name: np.full(count, value) for name, value in values.items()}
        for row, (name, step) in enumerate(zip(names, steps, strict=True), 1):
            candidates[name][row] += step
        with np.errstate(all="ignore"):
            runs = np.where(np.isnan(fit.measured), 0, fit.runs(candidates) / fit.spreads)
            moves = np.nan_to_num(flat(runs[1:] - runs[0]), posinf=0, neginf=0)
            sizes = np.where(np.isfinite(runs[1:]).all(axis=(1, 2)), np.sqrt(np.mean(moves**2, axis=1)), 1e3)
        if np.all((sizes < 100 * _NUDGE) & ((sizes > _NUDGE / 1e4) | (sizes == 0))):
            break
        steps *= np.where(sizes > 0, _NUDGE / np.maximum(sizes, 1e-300), 1)
    return moves / np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-300)


def _unexplained(slopes: np.ndarray, errors: np.ndarray) -> float:
    # The ridge keeps a parameter that only repeats the others from fitting their rounding.
    products = slopes @ errors
    return float(errors @ errors - products @ np.linalg.solve(slopes @ slopes.T + 1e-6 * np.eye(len(slopes)), products))


def what_to_free(problem: Problem, run: FreeRun) -> str | None:
    """None if no fixed parameter explains the error."""
    groups, free = _fixed(problem), [name for name in run.values if not is_noise_level(name)]
    if isinstance(problem, LinearProblem):
        centre = problem.unknowns.centre()
        every = centre | {name: value for group in groups.values() for name, value in group.items()}
        if problem.model.state_size <= _MOST_STEPPED_STATES and not is_linear(problem.model, every):
            problem = _stepped(problem, run.values)
        elif not is_linear(problem.model, every):
            groups = {name: group for name, group in groups.items() if is_linear(problem.model, centre | group)}
    tried = {name: value for group in groups.values() for name, value in group.items()}
    if not (tried and np.isfinite(run.ratios).all()):
        return None
    names, errors = [*free, *tried], run.errors.ravel()
    slopes = _slopes(FreeFit(problem.unknowns, FreeRuns(problem), run.values | tried), names)

    def left(chosen: list[str]) -> float:
        own = [*free, *(name for group in chosen for name in groups[group])]
        return _unexplained(slopes[[names.index(name) for name in own]], errors)

    chosen: list[str] = []
    while len(chosen) < 3 and (others := [name for name in groups if name not in chosen]):
        best = min(others, key=lambda name: left([*chosen, name]))
        if left([*chosen, best]) > _WORTHWHILE * left(chosen):
            break
        chosen.append(best)
    if not chosen:
        return None
    share = np.sqrt(max(left(chosen), 0) / (errors @ errors))
    return f"Make {listing(chosen)} unknown: to first order that takes {100 * (1 - share):.0f} % off the error."
