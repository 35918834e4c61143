"""Processor seconds for one filter to give a log-likelihood with a standard deviation of 0.5.

Each of our filters runs as a bank of 32 identical ones, with more and more particles until their spread is near the
target. The time is scaled the last of the way by the rule that the variance falls as 1/N, and may be off by a factor
of two. Much of the look-ahead filter's time is its passes over the record, so that is never scaled: it is timed at the
first count that meets the target. The peers run the same algorithm as our bootstrap, so they are timed at the count
that it needs, in their faster, tuned form.

The oscillator has 1280 samples, in float32. The beam with its cable has 4001, in float64, and no peer: there a filter
that sees one sample at a time comes nowhere near the target, which one row shows.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxsysid as sid
from benchmarks.speed import peers, workload
from benchmarks.speed.timing import Call, Rows, Timing, race

TARGET, STEPS, FILTERS = 0.5, 1280, 32
FIRST_COUNTS = {"bootstrap": 2**16, "optimal": 2**13, "guided": 2**13, "rao_blackwellised": 2**12}
Row = dict[str, Any]


def _oscillator(name: str, particles: int) -> Timing:
    bank = partial(workload.bank, name, np.full(FILTERS, workload.TRUE_CUBIC), particles, STEPS, keep=())
    return race({name: bank}, 32, 5 if name == "look_ahead" else 1)[name]


def _beam_bank(name: str, particles: int) -> Call:
    case = sid.studies.get("beam-with-cable").case()
    filter = getattr(sid.filters, name)(particles, scheme=sid.schemes.RungeKutta(2))
    arguments = filter, case.model, {key: np.full(FILTERS, value) for key, value in case.truth.items()}, case.record
    return lambda: sid.run_bank(*arguments, key=jax.random.key(0), keep=()).log_likelihood


def _beam(name: str, particles: int) -> Timing:
    return race({name: partial(_beam_bank, name, particles)}, 64, 1)[name]


def _row(name: str, particles: int, timing: Timing, growth: float = 1.0) -> Row:
    filters = len(timing.values)
    return {
        "filter": name,
        "particles": round(particles * growth),
        "sd": timing.values.std(ddof=1) / growth**0.5 if filters == FILTERS else None,
        "processor seconds": timing.processor / filters * growth,
        "log-likelihood": f"{timing.values.mean():.1f}",
    }


def _scaled(name: str, particles: int) -> Row:
    while True:
        timing = _oscillator(name, particles)
        growth = (timing.values.std(ddof=1) / TARGET) ** 2
        if 0.25 < growth < 2.5:
            return _row(name, particles, timing, growth)
        particles = 2 ** round(np.log2(particles * min(growth, 8)))


def _looking_ahead(timed: Callable[[str, int], Timing], particles: int) -> Row:
    while (timing := timed("look_ahead", particles)).values.std(ddof=1) > TARGET:
        if (particles := 4 * particles) > 1024:
            raise SystemExit("The look-ahead filter needs over 1024 particles, so its guides have failed.")
    return _row("look_ahead", particles, timing)


def steadiness(quick: bool) -> Rows:
    """`quick` keeps the bootstrap, the look-ahead filter and the peers, on the oscillator."""
    ours = [_scaled(name, count) for name, count in list(FIRST_COUNTS.items())[: 1 if quick else None]]
    ours += [_looking_ahead(_oscillator, 1), _row("look_ahead", 128, _oscillator("look_ahead", 128))]
    particles = ours[0]["particles"]
    work = np.full(os.cpu_count() or 1, workload.TRUE_CUBIC), particles, STEPS
    both = peers.contenders(peers.smcx, *work) | peers.contenders(peers.pypomp, *work)
    timings = race({name: build for name, build in both.items() if "tuned" in name}, 32, 1)
    others = [_row(name, particles, timing) for name, timing in timings.items()]
    fastest_peer = min((row["processor seconds"] for row in others), default=np.nan)
    for row in ours + others:
        yield {"work": "oscillator", **row, "over the fastest peer": fastest_peer / row["processor seconds"]}
    if not quick:
        for row in _looking_ahead(_beam, 32), _row("optimal", 256, _beam("optimal", 256)):
            yield {"work": "beam with cable", **row, "over the fastest peer": np.nan}
