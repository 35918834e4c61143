"""Time contenders against each other on a noisy machine.

Each lives in its own process, since precision and device count are fixed when JAX starts. They compile one
after another and then take turns, so that a slow spell of the machine falls on all of them.
"""

import multiprocessing
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np


class Timing(NamedTuple):
    seconds: float
    """The median, once compiled."""
    first_call: float
    values: np.ndarray


def _serve(build: Callable[[], Callable[[], Any]], bits: int, pipe: Connection) -> None:
    import jax

    jax.config.update("jax_enable_x64", bits == 64)
    work = build()
    while pipe.recv():
        start = time.perf_counter()
        values = np.ravel(np.asarray(work()))
        pipe.send((time.perf_counter() - start, values))


def race(contenders: dict[str, Callable[[], Callable[[], Any]]], bits: int, turns: int) -> dict[str, Timing]:
    """Each contender is a picklable function that builds the call to time."""
    context, pipes, workers, first = multiprocessing.get_context("spawn"), {}, [], {}

    def turn(name: str) -> tuple[float, np.ndarray]:
        pipes[name].send(True)
        return pipes[name].recv()

    for name, build in contenders.items():
        pipes[name], theirs = context.Pipe()
        workers.append(context.Process(target=_serve, args=(build, bits, theirs), daemon=True))
        workers[-1].start()
        theirs.close()
        first[name] = turn(name)
    seconds = np.median([[turn(name)[0] for name in contenders] for _ in range(turns)], axis=0)
    for pipe, worker in zip(pipes.values(), workers, strict=True):
        pipe.send(False)
        worker.join()
    return {name: Timing(median, *first[name]) for name, median in zip(contenders, seconds, strict=True)}
