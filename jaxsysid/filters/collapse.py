"""Watch a cloud for the two ways in which it comes down to one particle."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.filters.beliefs import Cloud

# With fewer particles than this, an effective size near one is no news.
_FEWEST_PARTICLES = 20
LEAST_EFFECTIVE = 1.5
_NEVER = np.iinfo(np.int32).max


def _is_varied(cloud: Cloud) -> Bool[Array, " states"]:
    """Judged from a few particles, which costs nothing beside the step."""
    first, *others = (cloud.states[:, index] for index in np.linspace(0, cloud.size - 1, 5).astype(int))
    return jnp.any(jnp.stack(others) != first, axis=0)


class Collapse(eqx.Module):
    """Sample numbers, or `_NEVER`."""

    weight_at: Int[Array, ""]
    """When one particle first took nearly all the weight."""
    copied_at: Int[Array, " states"]
    """When resampling left one value of this state, if no noise has spread it since."""

    @staticmethod
    def none(states: int) -> "Collapse":
        return Collapse(jnp.int32(_NEVER), jnp.full(states, _NEVER, jnp.int32))

    def after(
        self, updated: Cloud, effective: Float[Array, ""], resampled: Cloud, sample: Int[Array, ""]
    ) -> tuple["Collapse", Bool[Array, ""]]:
        """The watch after a sample, and whether the updated cloud is collapsed."""
        if updated.size < _FEWEST_PARTICLES:
            return self, jnp.array(False)
        varied, lone = _is_varied(updated), effective <= LEAST_EFFECTIVE
        standing = jnp.where(varied, _NEVER, self.copied_at)
        weight_at = jnp.minimum(self.weight_at, jnp.where(lone, sample, _NEVER))
        copied_at = jnp.where(varied & ~_is_varied(resampled), sample, standing)
        return Collapse(weight_at, copied_at), lone | jnp.any(standing < _NEVER)

    def first(self, samples: Int[Array, "*filters"]) -> Int[Array, "*filters"]:
        """After this many samples; -1 if there was none. Copies made at the last sample may yet part."""
        xp: Any = jnp if is_traced((self, samples)) else np
        copied_at = xp.asarray(self.copied_at).min(axis=-1)
        earliest = xp.minimum(self.weight_at, xp.where(copied_at < xp.asarray(samples) - 1, copied_at, _NEVER))
        return jnp.asarray(xp.where(earliest < _NEVER, earliest, -1))


def message(collapsed_at: Int[Array, "*filters"], weights: Float[Array, "*filters"] | float = 1.0) -> str:
    """Empty unless the filters that collapsed hold over half of the weight."""
    samples, shares = np.broadcast_arrays(np.ravel(collapsed_at), np.ravel(weights))
    collapsed = samples >= 0
    if not shares[collapsed].sum() > shares.sum() / 2:
        return ""
    where = "" if len(samples) == 1 else f" in {collapsed.sum()} of {len(samples)} filters"
    return (
        f"The cloud collapsed at sample {samples[np.argmax(shares * collapsed)]}{where}: it came down to one "
        "particle, so the likelihood and the error bars are unreliable. Check that sample and the noise levels, or "
        "use more particles. A precise sensor needs the optimal filter, a spike needs StudentT noise, and a state "
        "without process noise needs the regularised filter."
    )
