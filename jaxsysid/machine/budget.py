"""The memory that a run may use."""

import functools
import os
from pathlib import Path

import jax

from jaxsysid.machine import pooling, sharing
from jaxsysid.records.limits import gigabytes

VARIABLE = "JAXSYSID_MEMORY_GB"
_USABLE = 0.75
_WHERE_UNKNOWN = 8e9
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _host_memory() -> float:
    """All that there is, and not what is free, so that a run's chunks do not depend on its neighbours."""
    sizes = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else _WHERE_UNKNOWN]
    texts = [path.read_text().strip() for path in map(Path, _GROUP_LIMITS) if os.access(path, os.R_OK)]
    return min(sizes + [int(text) for text in texts if text.isdecimal()])


def total(on_host: bool = False) -> float:
    """In bytes: for the host, or for each accelerator."""
    stats = None if on_host else jax.local_devices()[0].memory_stats()
    return gigabytes(VARIABLE) or _USABLE * (stats or {}).get("bytes_limit", _host_memory())


def for_a_share() -> float:
    """On a CPU every share draws on the same memory."""
    pool = pooling.current.get()
    users = pool.width * pool.shares if pool else sharing.local_count()
    return total() / (users if jax.default_backend() == "cpu" else -(-users // jax.local_device_count()))


def in_words(size: float) -> str:
    factor, unit = next((pair for pair in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")) if size >= pair[0]), (1e3, "kB"))
    return f"{float(f'{size / factor:.2g}'):g} {unit}"


def require(size: float, what: str, advice: str, on_host: bool = False) -> None:
    if size > (allowed := total(on_host)):
        raise MemoryError(
            f"{what} would need about {in_words(size)} of memory, over the budget of {in_words(allowed)}. {advice}; or "
            f"raise the budget, with --memory or {VARIABLE}."
        )
