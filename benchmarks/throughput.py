"""Particle throughput through the public API, beside smcx and pypomp. Run it with nothing else running.

A bank of 64 bootstrap filters of 1024 particles, over 200 samples: order-1.5 Itô-Taylor step, systematic
resampling under half the sample size. jaxsysid runs with its defaults, so it also computes the mixed mean and
covariance and the weights at every sample. Needs the `bench` extra.
"""

import argparse
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import peers
import workload
from timing import race
from workload import FILTERS, PARTICLES, STEPS

import jaxsysid as sid

FILTER = sid.filters.bootstrap(PARTICLES, scheme=sid.schemes.ItoTaylor())
MILLIONS = FILTERS * PARTICLES * STEPS / 1e6
PEERS = ("smcx", "pypomp")


def ours(build_model: Callable[[], sid.models.Model]) -> peers.Bank:
    model, record, candidates = build_model(), workload.record(), {"cubic": workload.cubics(FILTERS)}
    return lambda: sid.run_bank(FILTER, model, candidates, record, key=jax.random.key(0)).log_likelihood


def peer(name: str) -> peers.Bank:
    peers.use_every_core()
    return getattr(peers, name)(workload.cubics(FILTERS), PARTICLES, STEPS)


def working_memory(samples: int, keep: tuple[str, ...]) -> int:
    """Bytes that the compiled bank needs beyond its arguments."""
    model, record = (workload.built_in_model(), sid.Record(np.zeros(samples), np.zeros(samples), dt=workload.DT))

    def bank(cubic: jax.Array, record: sid.Record) -> sid.filters.BankRun:
        return sid.run_bank(FILTER, model, {"cubic": cubic}, record, key=jax.random.key(0), keep=keep)

    memory = jax.jit(bank).lower(workload.cubics(FILTERS), record).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=9, help="timed calls of each contender")
    turns = parser.parse_args().turns
    contenders = {
        "jaxsysid, `Duffing`": partial(ours, workload.built_in_model),
        "jaxsysid, a user's class": partial(ours, workload.OwnModel),
        **{name: partial(peer, name) for name in PEERS},
    }
    print(f"JAX {jax.__version__}\n")
    print("| precision | contender | million particle-steps/s | over the faster peer | compile (s) | log-likelihood |")
    print("| --- " * 6 + "|")
    for bits in (32, 64):
        timings = race(contenders, bits, turns)
        best_peer = min(timings[name].seconds for name in PEERS)
        for name, (seconds, first_call, values) in timings.items():
            print(
                f"| float{bits} | {name} | {MILLIONS / seconds:.1f} | {best_peer / seconds:.2f} "
                f"| {first_call - seconds:.1f} | {values.mean():.1f} |",
                flush=True,
            )
    print("\n| kept | kB at 200 samples | at 2,000 | at 20,000 |\n| --- | --- | --- | --- |")
    for keep in ((), ("moments", "diagnostics")):
        sizes = " | ".join(f"{working_memory(samples, keep) / 1e3:,.0f}" for samples in (200, 2000, 20_000))
        print(f"| `keep={keep}` | {sizes} |")


if __name__ == "__main__":
    main()
