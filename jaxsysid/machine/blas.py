"""One thread for BLAS while the package works.

Its matrices are small, and its banks use the cores already. BLAS's own threads would only spin, and on a busy machine
that makes a factorisation a hundred times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  JAX's factorisations run in SciPy's library, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

_turn, _users = threading.Lock(), []
_libraries = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """The setting is the whole process's, so the last thread to leave restores what the first one found."""
    with _turn:
        limit: Any = _users[0] if _users else _libraries().limit(limits=1, user_api="blas")
        _users.append(limit)
    try:
        yield
    finally:
        with _turn:
            _users.pop()
            if not _users:
                limit.restore_original_limits()
