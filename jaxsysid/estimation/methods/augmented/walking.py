"""The augmented method with particles: one pass, in which the parameters are states of the cloud.

Resampling would soon leave few distinct values of a constant, so by default the parameters walk, by an amount
that is scaled by their ranges and decays (Sajeeb, Manohar and Roy, 2009). Independent filters are pooled, and
their spread is the Monte Carlo error.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import PRNGKeyArray
from scipy import special

from jaxsysid._messages import counted
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.result import Result, Round
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.estimation.space.walks import walk_over
from jaxsysid.filters import collapse
from jaxsysid.filters.beliefs import Cloud
from jaxsysid.filters.resample import Regularised
from jaxsysid.filters.running.replicates import replicate
from jaxsysid.models.core.base import DiscreteModel
from jaxsysid.models.wrappers.augmentation import augment
from jaxsysid.models.wrappers.walks import Walk
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import take

# Over the whole record a walk adds this share of its start's standard deviation, and halves this many times.
_TOTAL_WALK = 0.3
_HALVINGS = 8
# The filters disagree once the Monte Carlo error is this share of the posterior's standard deviation.
_DISAGREEMENT = 0.35


def _default_walk(span: Range, problem: Problem) -> Walk:
    walk, record = walk_over(span), problem.record
    if any(isinstance(part, Regularised) for part in problem.filter._resamplers):
        return walk
    half_life = float(record.dt) * len(record) / _HALVINGS
    lasting = half_life / (2 * np.log(2)) / (float(record.dt) if isinstance(problem.model, DiscreteModel) else 1)
    return dataclasses.replace(walk, intensity=_TOTAL_WALK * walk.sd / float(np.sqrt(lasting)), half_life=half_life)


def search(problem: Problem, given: Mapping[str, Walk], replicates: int, key: PRNGKeyArray) -> Result:
    spans, record, rng = problem.unknowns.ranges, problem.record, random.host_generator(key)
    walks = {name: given.get(name) or _default_walk(span, problem) for name, span in spans.items()}
    start = problem.wide_start({name: walk.start for name, walk in walks.items()})
    model = augment(problem.model.replace(start), walks, start_time=record.times[0])
    runs = replicate(problem.filter, model, problem.as_compiled(), key, range(replicates))
    ok, clouds = np.asarray(runs.status.ok), runs.state.belief
    if ok.sum() < 2:
        raise ValueError(runs.status.message)
    assert isinstance(clouds, Cloud)
    states = np.asarray(clouds.states, float)[ok].transpose(0, 2, 1)
    values = np.stack([np.asarray(column, float) for column in model.values(states).values()], axis=-1)
    # Swap the Gaussian start for the prior.
    scores = (states[..., -len(walks) :] - model._start) / np.diagonal(model._start_factor)
    log_weights = np.asarray(clouds.log_weights, float)[ok] + 0.5 * np.sum(scores**2, axis=-1)
    for axis, (span, walk) in enumerate(zip(spans.values(), walks.values(), strict=True)):
        inside = np.clip(values[..., axis], span.low, span.high)
        log_weights += span.log_density(inside) + (np.log(inside) if walk.log else 0)
        # A cloud that lies wholly outside its range must still show as a pile at the edge.
        log_weights -= 30 * (inside != values[..., axis]) + 0.5 * (inside != values[..., axis]) * scores[..., axis] ** 2
        values[..., axis] = inside
    weights = special.softmax(np.where(np.isfinite(values).all(-1), log_weights, -np.inf), axis=1)
    values = np.nan_to_num(values)
    means = np.einsum("fp,fpu->fu", weights, values)
    errors = means.std(axis=0, ddof=1) / np.sqrt(len(means))
    found = summary.marginals(spans, values.reshape(-1, len(spans)), weights.ravel() / len(weights), errors, rng)
    notes = [runs.status.message, collapse.message(runs.collapsed_at)]
    if any(error > _DISAGREEMENT * found[name].estimate.sd for name, error in zip(spans, errors, strict=True)):
        notes.append("The replicate filters disagree, so the intervals are rough. Use more particles.")
    heights = np.asarray(runs.log_likelihood, float)
    rounds = [Round(dict(zip(spans, means.T, strict=True)), heights[ok])]
    method = f"Augmented {{}}, {counted(replicates, 'replicate')}"
    best = Residuals.of(take(runs, int(np.argmax(heights))), records=[record])._replace(trouble="")
    return summary.result_of(problem, found, best, rounds, method, [note for note in notes if note], key)
