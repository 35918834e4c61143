"""The exact step of a linear stochastic differential equation."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsysid.numerics.factors import product, triangularise

# A fixed count, not one chosen from the matrix's norm: the norm depends on the units, and the accuracy
# depends only on the eigenvalues. Full float64 accuracy holds for eigenvalues up to about 1000.
_DOUBLINGS = 16
_TAYLOR_ORDER = 6


def exponential_less_identity(
    small: Float[Array, "*batch n n"], order: int = _TAYLOR_ORDER
) -> Float[Array, "*batch n n"]:
    """By Taylor series. Without the identity, squaring it repeatedly loses no digits."""
    identity = jnp.eye(small.shape[-1], dtype=small.dtype)
    series = identity
    for power in range(order, 1, -1):
        series = identity + product(small, series) / power
    return product(small, series)


def unit_step(
    dynamics: Float[Array, "m m"], diffusion: Float[Array, "n w"]
) -> tuple[Float[Array, "m m"], Float[Array, "n n"]]:
    """Transition matrix and noise factor of `dz = dynamics z dt + diffusion dW` over unit time.

    Noise reaches the first n of the m states only. A tiny step, found by series and Gauss-Legendre
    quadrature, is doubled repeatedly. The covariance is never formed, so it may be singular.
    """
    size = len(diffusion)
    tiny = 2.0**-_DOUBLINGS
    nodes, weights = (part.astype(dynamics.dtype) / 2 for part in np.polynomial.legendre.leggauss(3))
    changes = exponential_less_identity(
        dynamics * (tiny * np.append(nodes + 0.5, np.ones_like(nodes[0])))[:, None, None]
    )
    columns = np.sqrt(tiny * weights)[:, None, None] * (diffusion + product(changes[:-1, :size, :size], diffusion))

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change, factor = carry
        carried = factor + product(change[:size, :size], factor)
        return (2 * change + product(change, change), triangularise(jnp.hstack([factor, carried]), rolled=True)), None

    start = changes[-1], triangularise(jnp.hstack(list(columns)), rolled=True)
    (change, factor), _ = lax.scan(double, start, length=_DOUBLINGS)
    return jnp.eye(len(change), dtype=change.dtype) + change, factor
