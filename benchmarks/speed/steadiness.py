"""Seconds for one filter to give a log-likelihood with a standard deviation of 0.5, over 1280 samples, in float32.

Each of our filters runs as a bank of 32 identical ones, with more and more particles until their spread is near the
target. The time is scaled the last of the way by the rule that the variance falls as 1/N, and is uncertain by about
25 %. The peers run the same algorithm as our bootstrap, so they are timed at the count that it needs, in their
faster, tuned form.
"""

import os
from functools import partial

import numpy as np

from benchmarks.speed import peers, workload
from benchmarks.speed.timing import Rows, race

TARGET, STEPS, FILTERS = 0.5, 1280, 32
FIRST_COUNTS = {"bootstrap": 2**16, "optimal": 2**13, "guided": 2**13, "rao_blackwellised": 2**12}


def _needed(name: str, particles: int) -> tuple[int, float, float]:
    """The particles, the seconds, and the mean log-likelihood."""
    while True:
        bank = partial(workload.bank, name, np.full(FILTERS, workload.TRUE_CUBIC), particles, STEPS, keep=())
        timing = race({name: bank}, 32, 1)[name]
        growth = (timing.values.std(ddof=1) / TARGET) ** 2
        if 0.25 < growth < 2.5:
            return round(particles * growth), timing.seconds / FILTERS * growth, timing.values.mean()
        particles = 2 ** round(np.log2(particles * min(growth, 8)))


def steadiness(quick: bool) -> Rows:
    found = {name: _needed(name, count) for name, count in FIRST_COUNTS.items()}
    particles, cores = found["bootstrap"][0], os.cpu_count() or 1
    work = np.full(cores, workload.TRUE_CUBIC), particles, STEPS
    both = peers.contenders(peers.smcx, *work) | peers.contenders(peers.pypomp, *work)
    others = race({name: build for name, build in both.items() if "tuned" in name}, 32, 1)
    found |= {name: (particles, timing.seconds / cores, timing.values.mean()) for name, timing in others.items()}
    fastest_peer = min((found[name][1] for name in others), default=np.nan)
    for name, (count, seconds, mean) in found.items():
        yield {
            "filter": name,
            "particles": count,
            "seconds": seconds,
            "over the fastest peer": fastest_peer / seconds,
            "log-likelihood": f"{mean:.1f}",
        }
