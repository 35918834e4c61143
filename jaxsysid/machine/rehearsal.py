"""Use the wait for the compiler: trace the programs that come next, and import what will be needed.

The compiler works in other threads, and frees Python's lock. All that is Python stays in the caller's thread.
"""

import contextlib
import contextvars
import functools
import importlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jaxsysid.compiler.platform import cores
from jaxsysid.machine import placement

_chores: contextvars.ContextVar[list[Callable[[], Any]] | None] = contextvars.ContextVar("chores", default=None)
_in_a_chore = contextvars.ContextVar("in_a_chore", default=False)


class _NotReady(BaseException):
    """Ends a chore at a program that is still being compiled."""


def importing(*modules: str) -> list[Callable[[], Any]]:
    return [functools.partial(importlib.import_module, module) for module in modules]


@contextlib.contextmanager
def meanwhile(*chores: Callable[[], Any]) -> Iterator[None]:
    """Each chore is a small call of something that comes later. Its answer is dropped, and it may never run."""
    own = [functools.partial(placement.Settings.now().run, chore) for chore in chores]
    # Processes that share a search must all make the same calls.
    token = _chores.set(own + (_chores.get() or []) if cores() > 1 and jax.process_count() == 1 else None)
    try:
        yield
    finally:
        _chores.reset(token)


def _attempt(chore: Callable[[], Any]) -> None:
    _in_a_chore.set(True)
    # The real call will meet the same error, and report it.
    with contextlib.suppress(Exception, _NotReady), np.errstate(all="ignore"):
        chore()


def awaited(compiling: Future[Any], at_leisure: bool) -> Any:
    """`at_leisure` says that no trace is under way, which a chore would disturb."""
    if _in_a_chore.get() and at_leisure and not compiling.done():
        # The small programs on a chore's way are worth the wait.
        with contextlib.suppress(TimeoutError):
            return compiling.result(0.15)
        raise _NotReady
    chores = _chores.get() if at_leisure else None
    while chores and not compiling.done():
        contextvars.Context().run(_attempt, chores.pop(0))
    return compiling.result()
