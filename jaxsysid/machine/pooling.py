"""Many searches at once, each in a thread of its own, so that their banks run side by side.

A search is a loop on the host that asks for one bank after another. On an accelerator, or with several devices,
the requests that the same program serves are stacked along a further axis and run as one. On a plain CPU that gains
nothing, and each thread takes a core.
"""

import contextlib
import contextvars
import dataclasses
import queue
import threading
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsysid.machine import devices
from jaxsysid.numerics.platform import cores, on_cpu
from jaxsysid.numerics.trees import is_key, take

_ON_EACH_ACCELERATOR = 32


class _Stopped(BaseException):
    """Unwinds a search whose batch has ended."""


@dataclasses.dataclass(eq=False)
class _Request:
    signature: Any
    arguments: Any
    answer: Any = None


def _over_records(common: Any, stacked: Any) -> Any:
    function, frozen = common

    def one(arguments: Any) -> Any:
        return function(devices.joined(frozen, arguments[0]), arguments[1])

    return jax.lax.map(one, stacked) if on_cpu() else jax.vmap(one)(stacked)


class Pool:
    def __init__(self, width: int) -> None:
        self.width, self.stopped = width, False
        self._stacks = jax.local_device_count() > 1 or not on_cpu()
        self.shares = 1 if self._stacks else max(1, cores() // width)
        """For each search."""
        self._active, self._waiting, self._turn = width, [], threading.Condition()

    def run(self, function: devices.Program, common: Any, shares: Any) -> list[Any]:
        if self.stopped:
            raise _Stopped
        if not self._stacks:
            return devices.run_locally(function, common, shares)
        frozen, arrays = devices.split(common)
        arguments = arrays, take(shares, 0)
        request = _Request(devices.signature(function, frozen, arguments), arguments)
        with self._turn:
            self._waiting.append(request)
            while request.answer is None:
                if self.stopped:
                    raise _Stopped
                if len(self._waiting) < self._active:
                    self._turn.wait()
                else:
                    self._serve_the_most()
        if isinstance(request.answer, Exception):
            raise request.answer
        return request.answer

    def _serve_the_most(self) -> None:
        """The others wait, and so fall into step."""
        wanted = Counter(request.signature for request in self._waiting).most_common(1)[0][0]
        served = [request for request in self._waiting if request.signature == wanted]
        self._waiting = [request for request in self._waiting if request not in served]
        try:
            answers = devices.with_settings(wanted[-1], lambda: self._stacked(wanted[0], wanted[1], served))
        except Exception as error:
            answers = [error] * len(served)
        for request, answer in zip(served, answers, strict=False):
            request.answer = answer
        self._turn.notify_all()

    def _stacked(self, function: devices.Program, frozen: Any, served: list[_Request]) -> list[Any]:
        count = min(jax.local_device_count(), self.width)
        # Always the full width, so that one program serves however many ask.
        slots = [served[index % len(served)].arguments for index in range(self.width + -self.width % count)]

        def stack(*leaves: Any) -> Any:
            return (
                (jnp if is_key(leaves[0]) else np).stack(leaves).reshape(count, len(slots) // count, *leaves[0].shape)
            )

        parts = devices.run_locally(_over_records, (function, frozen), jax.tree.map(stack, *slots))
        parts = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), parts)
        places = (divmod(index, len(slots) // count) for index in range(len(served)))
        return [[take(parts[device], row)] for device, row in places]

    def leave(self, stop: bool = False) -> None:
        with self._turn:
            self._active, self.stopped = self._active - (not stop), self.stopped or stop
            self._turn.notify_all()


current: contextvars.ContextVar[Pool | None] = contextvars.ContextVar("pool", default=None)


def usual_width() -> int:
    count = jax.local_device_count()
    return count * _ON_EACH_ACCELERATOR if not on_cpu() else count if count > 1 else cores()


def run_together(searches: Sequence[Callable[[], Any]], width: int) -> Generator[tuple[int, Any], None, None]:
    """Each search's number and its result, or the exception that it raised, as they finish."""
    pool, given = Pool(max(1, min(width, len(searches)))), devices.settings()
    numbers, finished = iter(range(len(searches))), queue.Queue(pool.width)

    def work() -> None:
        current.set(pool)
        try:
            for number in numbers:
                if pool.stopped:
                    break
                try:
                    finished.put((number, devices.with_settings(given, searches[number])))
                except (Exception, SystemExit) as error:
                    finished.put((number, error))
        except _Stopped:
            pass
        finally:
            pool.leave()

    threads = [threading.Thread(target=work, daemon=True) for _ in range(pool.width)]
    for thread in threads:
        thread.start()
    try:
        for _ in searches:
            yield finished.get()
    finally:
        pool.leave(stop=True)
        while any(thread.is_alive() for thread in threads):
            with contextlib.suppress(queue.Empty):
                finished.get(timeout=0.02)
