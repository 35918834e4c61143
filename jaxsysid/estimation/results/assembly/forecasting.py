"""Runs over a horizon, which judge a model under feedback, in chaos, or if it is unstable."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.options import little_work
from jaxsysid.estimation.objectives.free_fit import FreeFit
from jaxsysid.estimation.objectives.free_runs import FreeRuns
from jaxsysid.estimation.problem.flaws import without_flaws
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.results.assembly.free_run import FreeRun
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.machine.programs import program
from jaxsysid.models.core.base import Model
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import padded_length
from jaxsysid.schemes.base import Scheme, transition_over


class Stretches(NamedTuple):
    seconds: float
    run: FreeRun


@program
@little_work
def _restarted(model: Model, scheme: Scheme, samples: Sample, following: Sample, restarts: Any, states: Any) -> Array:
    model = model._prepared()

    def advance(x: Array, row: Any) -> tuple[Array, Array]:
        sample, onward, restarts_here, filtered = row
        x, step = jnp.where(restarts_here, filtered, x), transition_over(model, scheme, onward.since(sample))
        outputs = scheme._settled(model, sample.step).observe(sample.time, x, sample.input)
        return step(x, jnp.zeros(step.noise_size)), jnp.asarray(outputs, x.dtype)

    return jax.lax.scan(advance, states[0], (samples, following, restarts, states))[1]


def forecast(
    problem: Problem, values: Mapping[str, float], states: Float[np.ndarray, "samples states"], seconds: float
) -> Stretches:
    """`states` are the filter's predictions. The run is on the uncut records, and lacks their margins."""
    candidate, parts, dt = {name: np.array([value]) for name, value in values.items()}, [], float(problem.record.dt)
    length, edges = max(round(seconds / dt), 1), np.cumsum([len(one) for one in problem.records])[:-1]
    for number, (record, own) in enumerate(zip(problem.records, np.split(states, edges), strict=True)):
        (signals, gains), rows = problem.signals(candidate, number), np.arange(padded_length(len(record)))
        mended, model = take(signals, 0).put(record), for_record(problem.model, number).replace(without_flaws(values))
        now, onward = (np.minimum(rows + ahead, len(record) - 1) for ahead in (0, 1))
        arguments = (
            model,
            problem.filter.predict.scheme,
            mended._rows(now),
            mended._rows(onward),
            rows % length == 0,
            own[now],
        )
        with jax.enable_x64(True):
            outputs = np.asarray(_restarted(*in_working_precision(arguments)))[: len(record)]
        parts.append(np.pad(mended.outputs - gains * outputs, ((problem.margin,) * 2, (0, 0)), constant_values=np.nan))
    errors, measured = np.concatenate(parts), np.concatenate([one.outputs for one in problem.uncut], dtype=float)
    spreads = FreeFit(Unknowns({}), FreeRuns(problem), {}).spreads
    ratios = np.sqrt(np.nanmean(errors**2, axis=0)) / spreads
    return Stretches(length * dt, FreeRun(measured - errors, np.nan_to_num(errors / spreads), ratios, dict(values)))
