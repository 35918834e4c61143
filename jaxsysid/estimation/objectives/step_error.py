"""What the scheme's step does to an estimate.

A run with half the step differs a little from that with the whole. The change of the parameters that would make the
same difference is what the search has added to them, to make up for the step. The record with a sample halfway
between each two has half the step, and takes the same compiled program.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.objectives.free_runs import FreeRuns, is_start
from jaxsysid.estimation.objectives.innovation_bank import InnovationBank
from jaxsysid.estimation.problem.flaws import without_flaws
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.filters.predict import Transversal
from jaxsysid.models.core.base import ContinuousModel
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.schemes.bridging import halved
from jaxsysid.schemes.exact import Exact

Axes = Float[np.ndarray, "axes unknowns"]
Shift = Float[np.ndarray, " axes"]

_LONGEST, _FEWEST = 4096, 16
# Differences are this many standard deviations long, of the posterior and of the start's prior.
_STEP, _START_STEP = 1e-2, 1e-6
# Beyond this change of a free run, in the outputs' sd, its slopes no longer hold. In chaos that comes soon.
_LINEAR = 0.3
# Directions that a free run hardly sees, beside the best one, get no bias.
_RIDGE = 1e-4


def step_bias(problem: Problem, values: Mapping[str, float], samples: Mapping[str, np.ndarray]) -> dict[str, float]:
    """`values` are those of a free run, starts and all, and `samples` are the posterior's."""
    names = [name for name, draws in samples.items() if np.ptp(draws) > 0 and not is_noise_level(name)]
    scheme = problem.filter.predict.scheme
    is_exact = isinstance(problem, LinearProblem) or isinstance(scheme, Exact)
    if is_exact or not (names and isinstance(problem.model, ContinuousModel) and len(problem.record) > _FEWEST):
        return {}
    axes = _axes(np.array([samples[name] for name in names]))
    # A transversal filter finds its own path through each step, so a free run does not share its error.
    find = _by_filter if isinstance(problem.filter.predict, Transversal) else _by_free_run
    shift = find(problem, without_flaws(values), names, axes)
    # Half the step still leaves a part of the error. A kink or a held input makes any scheme of the second order.
    whole = 1 / (1 - 0.5 ** min(getattr(scheme, "_order", 2), 2))
    return dict(zip(names, (whole * np.nan_to_num(shift, posinf=0, neginf=0) @ axes).tolist(), strict=True))


def _axes(draws: Float[np.ndarray, "unknowns draws"]) -> Axes:
    """The posterior's own, each one sd long."""
    sd = draws.std(axis=1)
    _, lengths, axes = np.linalg.svd((draws.T - draws.mean(axis=1)) / sd, full_matrices=False)
    return lengths[:, None] * axes * sd / np.sqrt(draws.shape[1])


def _moved(values: Mapping[str, float], moves: list[dict[str, float]]) -> dict[str, np.ndarray]:
    return {name: np.array([value + move.get(name, 0) for move in moves]) for name, value in values.items()}


def _by_filter(problem: Problem, values: Mapping[str, float], names: list[str], axes: Axes) -> Shift:
    """Along each axis, the difference between the peaks of two parabolas."""
    own = {name: values[name] for name in problem.unknowns.ranges}
    candidates = _moved(own, [dict(zip(names, axis, strict=True)) for axis in np.vstack([axes, -axes, 0 * axes])])
    whole = dataclasses.replace(problem, model=problem.model.replace(problem.start_at(own)), uncertain_start=False)
    bank = InnovationBank(whole, lambda: None)
    finer = bank.on(dataclasses.replace(whole, records=tuple(map(halved, whole.records))))
    with np.errstate(all="ignore"):
        (ahead, behind, top), (on, back, _) = (np.split(one.log_likelihood(candidates), 3) for one in (bank, finer))
        return (ahead - behind - on + back) / 2 / np.maximum(2 * top - ahead - behind, 1)


def _by_free_run(problem: Problem, values: Mapping[str, float], names: list[str], axes: Axes) -> Shift:
    record = problem.records[0][:_LONGEST]
    runs, finer = (FreeRuns(dataclasses.replace(problem, records=(one,))) for one in (record, halved(record)))
    own = {name: value for name, value in values.items() if name in runs.starts or not is_start(name)}
    moves = [dict(zip(names, _STEP * axis, strict=True)) for axis in axes] + [{n: _START_STEP} for n in runs.starts]
    outputs, spreads = runs(_moved(own, [{}, *moves])), np.nanstd(problem.records[0].outputs, axis=0) + 1e-300
    with np.errstate(all="ignore"):
        change = (finer(_moved(own, [{}]))[:, ::2] - outputs[0]) / spreads
        table = np.concatenate([change, (outputs[1:] - outputs[0]) / spreads / _STEP])
        holds = np.all(np.abs(table[: 1 + len(axes)]) < _LINEAR, axis=(0, 2)) & np.isfinite(table).all(axis=(0, 2))
    count = int(np.argmin(np.append(holds, False)))
    if count < _FEWEST:
        count = min(_FEWEST, int(np.argmin(np.append(np.all(np.abs(table) < 1e100, axis=(0, 2)), False))))
    table, by_starts = np.hsplit(table[:, :count].reshape(len(table), count * len(spreads)).T, [1 + len(axes)])
    if by_starts.size:
        by_starts = by_starts / (np.linalg.norm(by_starts, axis=0) + 1e-300)
        table = table - by_starts @ np.linalg.lstsq(by_starts, table, 1e-6)[0]
    products = table.T @ table
    if not (largest := np.linalg.eigvalsh(products[1:, 1:]).max()) > 0:
        return np.zeros(len(axes))
    return np.linalg.solve(products[1:, 1:] + _RIDGE * largest * np.eye(len(axes)), products[1:, 0])
