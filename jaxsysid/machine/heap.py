"""Keep the memory that a search frees, since it will ask for as much again at once."""

import functools

import numpy as np

# The most that glibc takes the hint for.
_BYTES = 31 * 2**20


@functools.cache
def keep_freed_memory() -> None:
    """glibc gives freed memory back to the system, which must then clear it again, page by page.

    It keeps up to twice the largest block that it has seen freed. This one is never touched, so it costs nothing.
    """
    np.empty(_BYTES, np.uint8)
