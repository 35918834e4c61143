"""Small calls of the programs that a search will need later, with values that mean nothing."""

import contextlib
import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsysid.estimation.objectives.free_runs import FreeRuns
from jaxsysid.estimation.objectives.innovation_bank import InnovationBank
from jaxsysid.estimation.problem.flaws import Values
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.machine import pooling, rehearsal

Rehearsing = contextlib.AbstractContextManager[None]


def _free_run(problem: Problem) -> None:
    FreeRuns(problem, horizon=2)({name: np.array([value]) for name, value in problem.unknowns.centre().items()})


def _start(problem: Problem, count: int) -> Values:
    """In the form of a fitted one."""
    size = problem.model.state_size
    start = {"initial_state": np.zeros((count, size)), "initial_sd": np.zeros((count, size, size))}
    return start if problem.uncertain_start else {}


def of_the_result(problem: Problem) -> Rehearsing:
    """For a search that ends with one filter's run and a free run."""
    if isinstance(problem, LinearProblem) or pooling.current.get():
        return contextlib.nullcontext()

    def residuals() -> None:
        values: Any = problem.unknowns.centre() | {name: value[0] for name, value in _start(problem, 1).items()}
        dataclasses.replace(problem, uncertain_start=False).residuals_at(values, jax.random.key(0), 1)

    return rehearsal.meanwhile(residuals, lambda: _free_run(problem))


def of_innovations(bank: InnovationBank, values: Values) -> Rehearsing:
    """For a search with this bank, whose candidates have the names of `values`."""
    if pooling.current.get():
        return contextlib.nullcontext()
    problem = bank.problem
    return rehearsal.meanwhile(*bank.rehearsals(values | _start(problem, 1)), lambda: _free_run(problem))
