"""Seconds to a log-likelihood with a standard deviation of 0.5, on the `duffing` model over 1280 samples.

Each of our filters runs a bank of identical filters, in float32 and on every core, with more and more particles until
their spread is near the target. The time is that of one filter of the bank, scaled the last of the way by the
rule that the variance falls as 1/N. The peers run the same algorithm as our bootstrap, so they are timed beside it at
the count that it needs. Needs the `bench` extra, and nothing else running.
"""

import argparse
import os
from functools import partial

import jax
import numpy as np
import peers
import workload
from timing import race

import jaxsysid as sid

TARGET, STEPS = 0.5, 1280
PEERS = ("smcx", "pypomp")
OURS = {
    "bootstrap": {},
    "optimal": {},
    "guided": {},
    "auxiliary": {},
    "regularised": {},
    "rao_blackwellised": {"sampled": [0], "shared": True},
}


def bank(name: str, particles: int, filters: int) -> peers.Bank:
    cubics = np.full(filters, workload.TRUE_CUBIC)
    if name in PEERS:
        peers.use_every_core()
        return getattr(peers, name)(cubics, particles, STEPS)
    filter = getattr(sid.filters, name)(particles, scheme=sid.schemes.ItoTaylor(), **OURS[name])
    model, record, key = workload.built_in_model(), workload.record(STEPS), jax.random.key(0)
    return lambda: sid.run_bank(filter, model, {"cubic": cubics}, record, key=key, keep=()).log_likelihood


def needed(name: str, filters: int) -> int:
    """Prints the contender's row."""
    particles = 2048
    while True:
        timing = race({name: partial(bank, name, particles, filters)}, 32, 1)[name]
        sd = timing.values.std(ddof=1)
        growth = (sd / TARGET) ** 2
        if 0.25 < growth < 2.5 or particles > 2**15:
            break
        particles = 2 ** round(np.log2(particles * min(growth, 8)))
    print(
        f"| {name} | {particles} | {timing.values.mean():.1f} | {sd:.2f} | {particles * growth:.0f} "
        f"| {timing.seconds / filters * growth:.3f} |",
        flush=True,
    )
    return round(particles * growth)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--filters", type=int, default=32, help="a time is uncertain by the root of 2 over this")
    parser.add_argument("--bootstrap", type=int, metavar="N", help="the particles that it needs: time only the peers")
    options = parser.parse_args()
    particles, cores = options.bootstrap, os.cpu_count()
    if particles is None:
        print("| filter | particles run | mean | sd | particles needed | seconds |\n" + "| --- " * 6 + "|")
        particles = {name: needed(name, options.filters) for name in OURS}["bootstrap"]
    timings = race({name: partial(bank, name, particles, cores) for name in ("bootstrap", *PEERS)}, 32, 1)
    print(f"\n| {particles} particles | mean | seconds |\n| --- | --- | --- |")
    for name, timing in timings.items():
        print(f"| {name} | {timing.values.mean():.1f} | {timing.seconds / cores:.2f} |")


if __name__ == "__main__":
    main()
