"""Go on with half as much at once, when a device runs out of memory."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Answer = TypeVar("Answer")

_log = logging.getLogger("jaxsysid")
_found_to_fit: dict[Any, int] = {}


def is_shortage(error: BaseException) -> bool:
    said = isinstance(error, jax.errors.JaxRuntimeError | ValueError) and str(error).lower()
    return isinstance(error, MemoryError) or bool(said and ("resource_exhausted" in said or "out of memory" in said))


def halving(kind: Any, size: int, work: Callable[[int], Answer]) -> Answer:
    """`work(size)`, or with the largest half of a half that fits. Later work of this `kind` starts from there."""
    size = min(size, _found_to_fit.get(kind, size))
    while True:
        try:
            return work(size)
        except Exception as error:
            if not is_shortage(error):
                raise
            if size == 1:
                raise MemoryError(
                    "The device ran out of memory, even with one filter at a time. Use fewer particles or a shorter "
                    f"record, or free the device of other work. ({str(error)[:120]})"
                ) from None
        _found_to_fit[kind] = size = -(-size // 2)
        _log.info(f"Out of memory, so the work goes on {size} at a time.")
