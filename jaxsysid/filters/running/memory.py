"""How much memory a filter needs, by counting its arrays. Nothing is traced, so a refusal comes at once."""

import math
from collections.abc import Collection

import jax.numpy as jnp

from jaxsysid.compiler.platform import on_cpu
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.predict import Linearised, RaoBlackwell, Sampled
from jaxsysid.machine import budget, pooling
from jaxsysid.models.core.base import DiscreteModel, Model
from jaxsysid.records.record import Record

# On a CPU, a chunk of Gaussian filters is as many as keep about this many covariance entries in cache.
_CACHED_ENTRIES = 2048
_WORTH_SPLITTING = 100_000
# States squared times samples.
_CHEAPLY_PADDED = 500_000


def gaussians_in_cache(model: Model) -> int:
    return max(1, _CACHED_ENTRIES // model.state_size**2)


def is_large(filter: Filter, model: Model) -> bool:
    """Whether one filter's arrays are worth splitting between cores."""
    return getattr(filter.predict, "particles", model.state_size**2) * model.state_size >= _WORTH_SPLITTING


def _noises(filter: Filter, model: Model) -> tuple[int, int, int]:
    """The sub-steps, and at most how many draws each takes and the whole step takes."""
    scheme = filter.predict.scheme
    stages = getattr(scheme, "_substep_count", None) or getattr(scheme, "substeps", 1)
    if isinstance(model, DiscreteModel):
        return stages, model.noise_size, model.noise_size
    draws = getattr(scheme, "_draws", 2) * model.state_size
    return stages, draws, draws * stages


def _step_numbers(filter: Filter, model: Model, outputs: int) -> tuple[int, int]:
    """The numbers that a step holds at once, and those that it passes on."""
    predict, states = filter.predict, model.state_size
    stages, draws, noises = _noises(filter, model)
    if not filter._is_random:
        plain = type(predict) is Linearised
        return (24 if plain else 100) * (states + outputs) * (states + draws + outputs) + 2 * stages, states**2 + states
    each, carried = 20 + 8 * states + 3 * noises + 3 * outputs + outputs**2, states + 1
    if not isinstance(predict, Sampled):
        each += 6 * outputs * (noises + states * stages)
    if isinstance(predict, RaoBlackwell) and not predict._shares(model):
        each, carried = each + 12 * states * (states + noises), carried + states**2
    particles = getattr(predict, "particles", 1)
    return particles * each, particles * carried


def _guide_numbers(filter: Filter, model: Model, outputs: int) -> int:
    """What the look-ahead filter holds for each sample, with a pilot's rival guide and the passes that make them."""
    states, rows = model.state_size, model.state_size + outputs
    return 4 * (rows * (2 * rows + _noises(filter, model)[2]) + 3 * states * (states + 2) + 2 * outputs * (outputs + 2))


def filter_bytes(
    filter: Filter, model: Model, record: Record, fields: Collection[str] = (), gradient: bool = False
) -> float:
    """For one filter that keeps these fields."""
    (samples, outputs), states = record.outputs.shape, model.state_size
    working, carried = _step_numbers(filter, model, outputs)
    sizes = {"mean": states, "covariance": states**2, "innovation_covariance": outputs**2, "innovation": outputs}
    kept = sum((sizes | {"belief": carried, "_lineage": 2 * carried}).get(field, 1) for field in fields)
    # A gradient keeps one block's steps, and the state between the blocks.
    blocks = math.sqrt(samples) * (4 * working + carried) * gradient
    guides = _guide_numbers(filter, model, outputs) * (1 + gradient) if filter._looks_ahead else 0
    return jnp.result_type(float).itemsize * (working + blocks + samples * (3 * kept + guides))


def check_fits(filter: Filter, model: Model, record: Record, fields: Collection[str] = ()) -> None:
    advice = "Use fewer particles, states or sub-steps" + ", or keep less" * bool(fields)
    if filter._looks_ahead:
        advice += ". The look-ahead filter's memory also grows with the record, so a shorter one helps"
    budget.require(filter_bytes(filter, model, record, fields), "One filter", advice)


def chunk_size(filter: Filter, model: Model, each: float, share: int) -> int:
    """How many of a share's filters run side by side, given the bytes of each."""
    # One particle filter at a time stays in cache, and really skips the resampling that it does not need.
    best = share if not on_cpu() else 1 if filter._is_random else gaussians_in_cache(model)
    return max(1, min(best, share, int(budget.for_a_share() // each)))


def most_shares(each: float, members: int) -> int:
    """On a CPU the shares draw on one memory, so large filters may have to leave cores idle."""
    return max(1, min(members, int(budget.total() // each))) if on_cpu() else members


def pads_finely(model: Model, record: Record) -> bool:
    """Whether a program that cannot stop at a record's end would pay much for its padding. A batch shares programs."""
    return model.state_size**2 * len(record) > _CHEAPLY_PADDED and not pooling.current.get()
