"""XLA's options for the package's own programs on a CPU. A caller's `jit` has its own, so they do not reach there."""

import functools
from typing import Any

import jax
import numpy as np

_ALWAYS = {
    # XLA stops at 256 bits even where the processor has 512.
    "xla_cpu_prefer_vector_width": 512,
    # The default order exposes small kernels to each other's threads, and handing one over costs more than running it.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
# XLA splits a kernel between threads from about a thousand particles, when it takes under a microsecond.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


@functools.cache
def _are_known() -> bool:
    """A later XLA may drop an option."""
    try:
        jax.jit(lambda x: x).lower(np.int8(0)).compile(_ALWAYS | _UNSPLIT)
    except (RuntimeError, ValueError):
        return False
    return True


def compiler_options(*, splitting: bool) -> tuple[tuple[str, Any], ...]:
    if jax.default_backend() != "cpu" or not _are_known():
        return ()
    return tuple((_ALWAYS if splitting else _ALWAYS | _UNSPLIT).items())
