"""An initial state that was not given.

Its prior is wide: twice the scale that the record suggests. Particles drawn from that would nearly all miss,
and a filter linearised there would be wrong. So each candidate starts from the prior times the ninth root
of the first samples' likelihood, which is near the truth and still three times wider than those samples
allow. A correction to the log-likelihood takes the borrowed information out again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsysid.compiler.lapack import one_at_a_time
from jaxsysid.compiler.options import little_work
from jaxsysid.estimation.problem.flaws import Signals, candidate
from jaxsysid.estimation.problem.scales import opening
from jaxsysid.filters.named import extended
from jaxsysid.filters.running.loop import scan_record
from jaxsysid.filters.running.run import kept_fields
from jaxsysid.machine import sharing
from jaxsysid.models.core.base import Model
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import Scheme

PRIOR_WIDTH = 2.0
_WIDENING = 3.0
_DIFFERENCE = 0.01
# Gauss-Newton steps see a growing share of the samples, so that each starts close to its answer.
_HORIZONS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1.0, 1.0)
# A start has gone astray if it fits this much worse than an earlier one.
_ASTRAY = 3.0

Belief = tuple[Float[Array, " states"], Float[Array, "states states"]]


class _Tried(NamedTuple):
    starts: Float[Array, "stages states"]
    misfits: Float[Array, "stages samples"]

    def unless_astray(self, stage: Array, used: Bool[Array, " samples"], onward: Array) -> Float[Array, " states"]:
        """A step from a few samples can cross a kink, into a false minimum. The best earlier start then takes over."""
        costs = jnp.sum(jnp.where(used, self.misfits, 0), axis=1) + jnp.sum(self.starts**2, axis=1)
        costs = jnp.nan_to_num(costs, nan=jnp.inf, posinf=jnp.inf)
        is_astray = costs[stage] > _ASTRAY * costs.min() + len(onward)
        return jnp.where(is_astray, self.starts[jnp.argmin(costs)], onward)


def is_unset(model: Model) -> bool:
    model = model._system()
    return (
        model.initial_state is None and model.initial_sd is None and type(model).initial_belief is Model.initial_belief
    )


def initial_beliefs(
    model: Model,
    values: dict[str, np.ndarray],
    record: Record,
    scheme: Scheme,
    scales: np.ndarray,
    own: Signals | None = None,
) -> tuple[dict[str, Any], Float[np.ndarray, " candidates"]]:
    """For each candidate, its `initial_state` and `initial_sd`, and what to add to its log-likelihood."""
    first = opening(model, record)
    common, members = (model, first, PRIOR_WIDTH * scales, scheme), (values, own and own.within(slice(len(first))))
    mean, factor, correction = sharing.run_whole(_fit, *in_working_precision((common, members)))
    return {"initial_state": np.asarray(mean), "initial_sd": np.asarray(factor)}, np.asarray(correction, float)


def _factored(steps: Array, changes: Array) -> tuple[Array, Array]:
    """The QR factors of the slopes with the prior below them; the second is inverted."""
    identity, slopes = jnp.eye(len(steps)), jax.scipy.linalg.solve_triangular(steps, changes, lower=True).T
    orthogonal, root = jnp.linalg.qr(jnp.vstack([slopes, identity]))
    return orthogonal, jax.scipy.linalg.solve_triangular(root, identity)


@little_work
def _fit(common: Any, members: Any) -> tuple[Array, ...]:
    model, shared, prior_sd, scheme = common
    identity, centre = jnp.eye(model.state_size), model.initial_belief()[0]

    def one(member: dict[str, Array], own: Signals | None) -> tuple[Array, ...]:
        record = own.put(shared) if own else shared

        def innovations(start: Array) -> tuple[Array, Array]:
            # The small spread keeps the first score finite for a sensor without noise.
            started = candidate(
                model, {**member, "initial_state": centre + prior_sd * start, "initial_sd": 1e-6 * prior_sd}
            )
            run = scan_record(extended(scheme=scheme), started, record, None, kept_fields("innovations"))
            return run.innovation, jnp.sqrt(jnp.diagonal(run.innovation_covariance, axis1=1, axis2=2))

        def improve(carry: tuple[Belief, _Tried], stage: Array) -> tuple[tuple[Belief, _Tried], None]:
            (belief, tried), horizon = carry, jnp.array(_HORIZONS)[stage]
            # Differences along the belief's own axes: they compile three times faster than derivatives.
            start, steps = belief[0], _DIFFERENCE * belief[1].T
            values, sds = jax.vmap(innovations)(start + jnp.pad(steps, ((1, 0), (0, 0))))
            used, scores = jnp.arange(len(record)) < horizon * len(record), values / (_WIDENING * sds[0])
            misfit = jnp.sum(jnp.where(jnp.isnan(record.outputs), 0, scores[0] ** 2), axis=1)
            tried = _Tried(tried.starts.at[stage].set(start), tried.misfits.at[stage].set(misfit))
            scores = jnp.where(used[:, None] & (sds[0] > 0), scores, 0).reshape(len(values), -1)
            residual, (orthogonal, factor) = scores[0], one_at_a_time(_factored, steps, scores[1:] - scores[0])
            better = start - product(factor, product(jnp.concatenate([residual, start]), orthogonal))
            finite = jnp.isfinite(better).all()
            better = tried.unless_astray(stage, used, jnp.where(finite, better, start))
            return ((better, jnp.where(finite, factor, belief[1])), tried), None

        stages, size = len(_HORIZONS), model.state_size
        untried = _Tried(jnp.zeros((stages, size)), jnp.full((stages, len(record)), jnp.inf))
        ((start, factor), _), _ = lax.scan(improve, ((jnp.zeros(size), identity), untried), jnp.arange(stages))
        correction = jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factor))) - 0.5 * start**2)
        return centre + prior_sd * start, prior_sd[:, None] * factor, correction

    return jax.vmap(one)(*members)
