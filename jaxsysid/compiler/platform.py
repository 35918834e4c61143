"""Which form a program takes: a CPU wants small pieces that stay in cache, and an accelerator wide ones."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])

as_accelerator: Any = jax.make_user_context(False)
"""Inside `with as_accelerator(True)` a CPU traces an accelerator's programs, so that they can be tested."""


side_by_side: Any = jax.make_user_context(False)
"""Whether records of several lengths are being mapped over, so that no loop can stop at the end of one."""


def default_devices() -> list[Any]:
    """This process's own. `jax.default_device` names one of them, or a platform."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if not isinstance(chosen, str | None):
        return [chosen]
    try:
        return jax.local_devices(backend=chosen)
    except RuntimeError as error:
        if chosen is None:
            raise
        raise ValueError(
            f'JAX finds no {chosen.upper()} here. For an NVIDIA card, pip install "jax[cuda13]", or cuda12 to suit the '
            f"driver. ({error})"
        ) from None


def on_cpu() -> bool:
    return default_devices()[0].platform == "cpu" and not as_accelerator.value


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def coordinator() -> Any:
    """The store of keys and values that joined processes share. JAX has no public way to it."""
    from jax._src.distributed import global_state

    return global_state.client


def at_full_precision(function: Function) -> Function:
    """A user's model writes `@`, and a GPU would do that in less than float32."""

    @functools.wraps(function)
    def wrapped(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return cast(Function, wrapped)
