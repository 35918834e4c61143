"""Keep LAPACK from locking up the CPU.

Given a batch, JAX hands parts of it to XLA's threads and waits for them on one of those threads. When a program runs on
every core, all the threads then wait, for ever.
"""

import math
from collections.abc import Callable
from typing import Any

from jax.custom_batching import sequential_vmap
from jax.extend.core import jaxprs_in_params

from jaxsysid.compiler.platform import default_devices

_FACTORISING = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr", "schur", "svd"),
    *("triangular_solve", "tridiagonal"),
}


def has_batches(jaxpr: Any) -> bool:
    """Whether a program gives LAPACK more than one matrix at once, as a user's model may under `vmap`."""
    return any(
        (eqn.primitive.name in _FACTORISING and math.prod(eqn.invars[0].aval.shape[:-2]) > 1)
        or any(map(has_batches, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def one_at_a_time(function: Callable[..., Any], *arrays: Any) -> Any:
    """`function(*arrays)`, which under `vmap` on a CPU is a loop. It has no reverse derivative."""
    return (sequential_vmap(function) if default_devices()[0].platform == "cpu" else function)(*arrays)
