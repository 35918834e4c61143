"""A checkpoint: what each bank of a search gave, in order.

A search is a function of its key and of those answers. So a new run replays them, at no cost, up to where the last
one stopped, and ends with the same result. No method needs a saved state of its own.
"""

import contextlib
import contextvars
import io
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsysid import __version__
from jaxsysid._files import packed, unpacked, write_whole
from jaxsysid._messages import counted
from jaxsysid.machine import pooling, processes
from jaxsysid.numerics.trees import digest

FORMAT = 1
_SECONDS_BETWEEN_WRITES = 2.0
_log = logging.getLogger("jaxsysid")
Arrays = tuple[np.ndarray, ...]
Entry = tuple[str, Arrays]


def read(content: bytes, name: Path) -> tuple[str, list[Entry]]:
    """What the checkpoint is of; and for each bank, the digest of its question and its answer."""
    with unpacked(io.BytesIO(content), name, "checkpoint", FORMAT) as (manifest, archive):
        numbers, start, entries = archive["numbers"], 0, []
        for question, forms in manifest["entries"]:
            answer = []
            for shape, dtype in forms:
                answer.append(numbers[start : (start := start + int(np.prod(shape)))].reshape(shape).astype(dtype))
            entries.append((question, tuple(answer)))
        return manifest["problem"], entries


class _Journal:
    def __init__(self, path: Path, problem: str) -> None:
        self._path, self._problem, self._position, self._written = path, problem, 0, time.monotonic()
        # The processes of one search must replay the same banks, or they would wait for each other for ever.
        alone = pooling.current.get() is not None
        self._writes = alone or jax.process_index() == 0
        content = path.read_bytes() if self._writes and path.exists() else b""
        content = content if alone else processes.gathered(content)[0]
        stored, self._entries = read(content, path) if content else (problem, [])
        if stored != problem:
            self._start_afresh()

    def _start_afresh(self) -> None:
        _log.warning(
            f"The job, the data or the code have changed since {self._path} was written, so the search starts afresh."
        )
        self._entries = []

    def answer(self, question: str, compute: Callable[[], Sequence[Any]]) -> Arrays:
        known = self._entries[self._position] if self._position < len(self._entries) else None
        if known is None or known[0] != question or not self._position:
            found = tuple(map(np.array, compute()))
            # The first bank always runs: it shows whether the model's code is still the same.
            if (
                known
                and known[0] == question
                and all(np.array_equal(*pair, equal_nan=True) for pair in zip(found, known[1], strict=True))
            ):
                _log.info(f"Resuming from {self._path}, after {counted(len(self._entries), 'bank')}.")
            else:
                if known and not self._position:
                    self._start_afresh()
                self._entries[self._position :] = [(question, found)]
                if time.monotonic() - self._written > _SECONDS_BETWEEN_WRITES:
                    self.write()
        self._position += 1
        return tuple(array.copy() for array in self._entries[self._position - 1][1])

    def write(self) -> None:
        if self._writes and self._entries:
            forms = [[question, [[one.shape, one.dtype.name] for one in answer]] for question, answer in self._entries]
            manifest = {
                "format": FORMAT,
                "written_by": f"jaxsysid {__version__}",
                "problem": self._problem,
                "entries": forms,
            }
            numbers = np.concatenate([one.ravel() for _, answer in self._entries for one in answer], dtype=float)
            write_whole(self._path, packed(manifest, {"numbers": numbers}), overwrite=True)
        self._written = time.monotonic()


_current: contextvars.ContextVar[_Journal | None] = contextvars.ContextVar("journal", default=None)


@contextlib.contextmanager
def kept(path: Path, problem: str) -> Iterator[None]:
    """`problem` changes with whatever would change the search. The file stays, for the caller to remove."""
    token = _current.set(journal := _Journal(path, problem))
    try:
        yield
    except (KeyboardInterrupt, ConnectionError):
        journal.write()
        raise
    finally:
        _current.reset(token)


def remembered(question: Any, compute: Callable[[], Sequence[Any]]) -> Arrays:
    """`compute()`, or what it gave at this point of an earlier run. `question` is a pytree of its inputs."""
    journal = _current.get()
    return journal.answer(digest(question)[:16], compute) if journal else tuple(map(np.array, compute()))
