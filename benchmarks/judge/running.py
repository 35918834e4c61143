"""Run checks, one process on each core, and print their rows as they come."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax

import jaxsysid as sid
from benchmarks.judge.checks import KNOWN_MISSES, Check, Row


def _prepare(free: Any) -> None:
    if (core := free.get()) is not None:
        os.sched_setaffinity(0, {core})
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sid.filters.FilterWarning)


def _reported(row: Row) -> bool:
    """Print it, and say whether it has a miss that is not known."""
    new = [rule for rule in row.misses if rule not in KNOWN_MISSES.get(row.name, ())]
    word = "MISS" if new else "known miss" if row.misses else "passes"
    print(f"{word:10}  {row.name}: {row.figures}" + (f" ({', '.join(row.misses)})" if row.misses else ""), flush=True)
    return bool(new)


def misses_of(name: str, check: Check, seed: int) -> int:
    count = 0
    try:
        for row in check(seed):
            count += _reported(row)
    except ValueError as error:
        count += _reported(Row(name, str(error), ["no answer"]))
    return count


def misses_of_all(checks: dict[str, Check], seed: int) -> int:
    context = multiprocessing.get_context("spawn")
    cores, free = list(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [None], context.SimpleQueue()
    for core in cores:
        free.put(core)
    with ProcessPoolExecutor(min(len(cores), len(checks)), context, _prepare, (free,)) as processes:
        return sum(processes.map(misses_of, checks, checks.values(), [seed] * len(checks)))
