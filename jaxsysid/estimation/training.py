"""Fit many weights, such as a neural network's, by gradients through a filter."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Literal

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, PRNGKeyArray

from jaxsysid._messages import check_count, unknown_name
from jaxsysid.estimation.objectives.differentiation import differentiable, slopes
from jaxsysid.estimation.problem.problem import Records, as_records
from jaxsysid.estimation.problem.setting import chosen_filter, working
from jaxsysid.estimation.search import optimisers
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.running.run import check_arguments, stable, warned_bridge
from jaxsysid.models.core.base import Model
from jaxsysid.models.structures.layout import as_tuple
from jaxsysid.numerics import random
from jaxsysid.numerics.trees import take
from jaxsysid.schemes.pairing import paired_with_all

_ADAM_RATE = 0.03


@dataclasses.dataclass(frozen=True)
class Trained:
    """What `train` returns."""

    model: Model
    log_likelihood: Float[np.ndarray, " steps"]
    """After each step."""


def train(
    model: Model,
    record: Records,
    unknowns: Sequence[str] | str,
    *,
    key: PRNGKeyArray | None = None,
    filter: Filter | str | None = None,
    steps: int = 300,
    decay: float = 0.1,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool | None = None,
) -> Trained:
    """Maximise the likelihood from the model's own values: by L-BFGS, or by Adam for a particle filter.

    It gives no intervals, and takes the model's initial belief and noise levels as `run` does. The other
    arguments are as in `identify`.

    Args:
        unknowns: Names; each also stands for every array under it, as `"residual.network"` does. A single
            number that is not zero keeps its sign.
        decay: The precision of a Gaussian prior that holds each entry of an array near its start.
    """
    chosen, records, present = chosen_filter(filter, model), as_records(record), model.parameters()
    check_count("steps", steps)
    if not decay >= 0:
        raise ValueError(f"decay cannot be negative; received {decay}.")
    starts = {}
    for wanted in as_tuple(unknowns) or [""]:
        under = [name for name in present if name == wanted or name.startswith((f"{wanted}.", f"{wanted}["))]
        under = [name for name in under if present[name] is not None]
        if not under:
            raise unknown_name("parameter to train", wanted, [name for name in present if present[name] is not None])
        starts |= {name: np.asarray(present[name], float) for name in under}
    relative = {name: start.ndim == 0 and start != 0 for name, start in starts.items()}
    with working(precision, progress, key) as (root, bar):
        for one in records:
            check_arguments(chosen, model, one)
        given = model
        model, records = paired_with_all(model, records, chosen.predict.scheme, dict.fromkeys(starts))
        records = [warned_bridge(chosen, model, one).record for one in records]
        ready, calls, failures = differentiable(stable(chosen, model, records[0])), itertools.count(), []
        zeros, unravel = ravel_pytree(jax.tree.map(np.zeros_like, starts))
        held = np.asarray(ravel_pytree({name: np.full(s.shape, decay * bool(s.ndim)) for name, s in starts.items()})[0])

        def values_at(row: np.ndarray) -> dict[str, np.ndarray]:
            shifts = jax.tree.map(np.asarray, unravel(jax.numpy.asarray(row, zeros.dtype)))
            return {n: start * np.exp(shifts[n]) if relative[n] else start + shifts[n] for n, start in starts.items()}

        def objective(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, height, gradient = values_at(rows[0]), -0.5 * rows**2 @ held, -held * rows
            for one in records:
                own_key = random.derive(root, next(calls), random.Stream.SEARCH)
                found, by_name, status = slopes(
                    ready, model, take(jax.tree.map(np.asarray, values), None), one, own_key
                )
                chained = {name: slope[0] * (values[name] if relative[name] else 1) for name, slope in by_name.items()}
                height, gradient = height + found, gradient + np.asarray(ravel_pytree(chained)[0])
                failures.append(status.message)
            bar.stage(f"log-likelihood {height[0]:.1f}")
            bar.update()
            return height, gradient

        rows = np.zeros((1, len(zeros)))
        ascent = (
            optimisers.adam(objective, rows, steps, _ADAM_RATE)
            if ready._is_random
            else optimisers.lbfgs(objective, rows, steps)
        )
        if not np.isfinite(ascent.heights[0]):
            raise ValueError(
                next((text for text in failures if text), "The gradient is not finite at the model's own values.")
            )
        history = np.array([heights[0] + 0.5 * points[0] ** 2 @ held for points, heights in ascent.history])
        return Trained(given.replace(values_at(ascent.points[0])), history)
