"""Time contenders against each other on a noisy machine.

Each lives in its own process, since precision, device count and XLA's flags are fixed when JAX starts. They compile
one after another and then take turns, so that a slow spell of the machine falls on all of them.
"""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Call = Callable[[], Any]
Rows = Iterator[dict[str, Any]]
MAXRSS_IN_MB = 1e-6 if sys.platform == "darwin" else 1024e-6


class Timing(NamedTuple):
    seconds: float
    """The median, once compiled."""
    compiling: float
    values: np.ndarray
    peak_mb: float
    """Of the whole process on the host, with Python and the compiler."""
    processor: float
    """The median again, in processor seconds of all threads, which other work on the machine changes less."""


def peak_mb() -> float:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * MAXRSS_IN_MB
    # There `getrusage` starts from the parent's peak.
    with Path("/proc/self/status").open() as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * MAXRSS_IN_MB


def _serve(build: Callable[[], Call], bits: int, pipe: Connection) -> None:
    # Several contenders share an accelerator.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    import jax

    jax.config.update("jax_enable_x64", bits == 64)
    jax.config.update("jax_enable_compilation_cache", False)
    # Candidates far from the truth lose their clouds, which does not matter to the clock.
    warnings.filterwarnings("ignore", "The cloud collapsed")
    work = build()
    pipe.send("built")
    while pipe.recv():
        start, used = time.perf_counter(), time.process_time()
        values = np.ravel(np.asarray(work()))
        pipe.send((time.perf_counter() - start, values, peak_mb(), time.process_time() - used))


def race(contenders: dict[Any, Callable[[], Call]], bits: int, turns: int) -> dict[Any, Timing]:
    """Each contender is a picklable function that builds the call to time."""
    context, pipes, workers, first = multiprocessing.get_context("spawn"), {}, [], {}

    def turn(name: Any) -> tuple[float, np.ndarray, float, float]:
        pipes[name].send(True)
        return pipes[name].recv()

    for name, build in contenders.items():
        pipes[name], theirs = context.Pipe()
        workers.append(context.Process(target=_serve, args=(build, bits, theirs), daemon=True))
        workers[-1].start()
        theirs.close()
    for pipe in pipes.values():
        pipe.recv()
    for name in contenders:
        first[name] = turn(name)
    seconds = np.median([[turn(name)[::3] for name in contenders] for _ in range(turns)], axis=0)
    for pipe, worker in zip(pipes.values(), workers, strict=True):
        pipe.send(False)
        worker.join()
    return {
        name: Timing(float(median), first[name][0] - float(median), *first[name][1:3], float(used))
        for name, (median, used) in zip(contenders, seconds, strict=True)
    }
