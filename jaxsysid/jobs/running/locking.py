"""Keep a second run out of a folder, in a way that a killed run cannot leave behind.

The system's lock does that. Some network file systems have none, and there the holder keeps writing to the lock's file:
one that has stopped changing is a dead run's. That needs no clock that the nodes agree on.
"""

import contextlib
import errno
import itertools
import os
import secrets
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock

LOCK_FILE = ".lock"
_BEAT_SECONDS, _SILENT_BEATS = 1.0, 10
_NO_LOCKS = errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL


def has_locks(folder: Path) -> bool:
    """Asked first, since filelock would raise an error, or fall back on a file that outlives a killed run."""
    if os.name != "posix":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            return False
    return True


def _content(path: Path) -> bytes:
    """Opening a file makes a network file system look at it afresh."""
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return b""


@contextlib.contextmanager
def _leased(path: Path, taken: Exception) -> Iterator[None]:
    seen, own, done = _content(path), secrets.token_hex(8).encode(), threading.Event()
    for _ in range(_SILENT_BEATS * bool(seen)):
        time.sleep(_BEAT_SECONDS)
        if _content(path) != seen:
            raise taken
    path.write_bytes(own)
    # Of two runs that start together, the one that wrote last stays.
    time.sleep(_BEAT_SECONDS / 4)
    if _content(path) != own:
        raise taken

    def beat() -> None:
        for count in itertools.count():
            with contextlib.suppress(OSError), path.open("r+b") as file:
                file.write(own + b" %d" % count)
            if done.wait(_BEAT_SECONDS):
                return

    (beating := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        beating.join()
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    taken = FileExistsError(f"Another run is writing to {folder}. Wait for it, or choose another --out.")
    if not has_locks(folder):
        with _leased(folder / LOCK_FILE, taken):
            yield
        return
    lock = filelock.FileLock(folder / LOCK_FILE, blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise taken from None
    try:
        yield
    finally:
        lock.release()
