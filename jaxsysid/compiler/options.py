"""XLA's options for the package's own programs on a CPU. A caller's `jit` has its own, so they do not reach there."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsysid.compiler.platform import Function, default_devices
from jaxsysid.compiler.switch import plain

Options = tuple[tuple[str, Any], ...]

_ALWAYS = {
    # XLA stops at 256 bits even where the processor has 512.
    "xla_cpu_prefer_vector_width": 512,
    # The default order exposes small kernels to each other's threads, and handing one over costs more than running it.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # Higher levels gain nothing here, and take three times as long over a bank's loop that is one large kernel.
    "xla_backend_optimization_level": 1,
}
# XLA splits a kernel between threads from about a thousand particles, when it takes under a microsecond.
_UNSPLIT = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Matrix products and factorisations run in libraries, so polishing the code between them gains little. Without that
# a program compiles about six times as fast.
_UNPOLISHED = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# The older emitters compile in half the time, and their kernels take up to half as long again.
_HASTY = {"xla_cpu_use_fusion_emitters": False}
_extras: dict[Callable[..., Any] | None, dict[str, Any]] = {}


def mostly_matrix_products(program: Function) -> Function:
    _extras[program] = _UNPOLISHED
    return program


def little_work(program: Function) -> Function:
    """For a program that takes longer to compile than it will ever run."""
    _extras[program] = _HASTY
    return program


def one_small_loop(program: Function) -> Function:
    """For a program that is nearly all one kernel, which a second thread could not help to compile."""
    _extras[program] = _HASTY | {"xla_cpu_parallel_codegen_split_count": 1}
    return program


@functools.cache
def _known(options: Options) -> Options:
    """A later XLA may drop an option."""
    try:
        jax.jit(lambda x: x).lower(np.int8(0)).compile(dict(options))
    except (RuntimeError, ValueError):
        return ()
    return options


def compiler_options(program: Callable[..., Any] | None = None, *, splitting: bool) -> Options:
    if plain.value or default_devices()[0].platform != "cpu":
        return ()
    return _on_a_cpu(program if program in _extras else None, splitting)


@functools.cache
def _on_a_cpu(program: Callable[..., Any] | None, splitting: bool) -> Options:
    base, extras = tuple((_ALWAYS if splitting else _ALWAYS | _UNSPLIT).items()), _extras.get(program, {}).items()
    # Each question takes a compilation, and one is usually enough.
    if _known(tuple((_ALWAYS | _UNSPLIT | _UNPOLISHED).items())):
        return (*base, *extras)
    return sum((_known((one,)) for one in extras), base) if _known(tuple((_ALWAYS | _UNSPLIT).items())) else ()
