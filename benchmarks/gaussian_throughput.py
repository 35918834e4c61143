"""A bank of 256 extended filters in float64, beside dynamax on every core. Run it with nothing else running.

Both take the Itô-Taylor step of the Duffing oscillator, and return the log-likelihoods alone.
"""

import argparse
from functools import partial

import peers
import workload
from timing import race

import jaxsysid as sid

FILTERS = 256


def ours(steps: int) -> peers.Bank:
    filter = sid.filters.extended(scheme=sid.schemes.ItoTaylor())
    model, record, candidates = workload.built_in_model(), workload.record(steps), {"cubic": workload.cubics(FILTERS)}
    return lambda: sid.run_bank(filter, model, candidates, record, keep=()).log_likelihood


def dynamax(steps: int) -> peers.Bank:
    peers.use_every_core()
    return peers.dynamax(FILTERS, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, nargs="+", default=[200, 1280, 10_000])
    print("| samples | jaxsysid, million steps/s | dynamax | ratio | largest difference in log-likelihood |")
    print("| --- " * 5 + "|")
    for steps in parser.parse_args().samples:
        mine, theirs = race({"jaxsysid": partial(ours, steps), "dynamax": partial(dynamax, steps)}, 64, 9).values()
        rates = " | ".join(f"{FILTERS * steps / timing.seconds / 1e6:.1f}" for timing in (mine, theirs))
        difference = abs(mine.values - theirs.values).max()
        print(f"| {steps} | {rates} | {theirs.seconds / mine.seconds:.2f} | {difference:.1g} |", flush=True)


if __name__ == "__main__":
    main()
