# %% [markdown]
# # Throughput
#
# How many particle-steps a second does this machine reach? The first call of each shape compiles, so it is timed
# apart. JAX returns before the work is done, so the clock stops only when the answer has arrived.

# %%
import time
import warnings

import jax
import numpy as np

import jaxsysid as sid

# Candidates far from the truth lose their clouds, which does not matter to the clock.
warnings.simplefilter("ignore", sid.filters.FilterWarning)
case = sid.studies.get("duffing").case(seed=0)
record = case.record[:200]


def seconds(filters, particles):
    filter = sid.filters.bootstrap(particles, scheme=sid.schemes.ItoTaylor())
    candidates, start = {"cubic": np.linspace(2e5, 5e5, filters)}, time.perf_counter()
    jax.block_until_ready(sid.run_bank(filter, case.model, candidates, record, key=jax.random.key(0), keep=()))
    return time.perf_counter() - start


print(jax.devices())
for filters, particles in ((1, 1024), (64, 1024), (2, 32768)):
    first, *later = (seconds(filters, particles) for _ in range(4))
    rate = filters * particles * len(record) / np.median(later) / 1e6
    print(
        f"{filters} x {particles}: {rate:.0f} million particle-steps a second, after {first:.1f} s for the first call"
    )

# %% [markdown]
# One small filter uses one core, and spends much of its time in the call itself. A bank fills the machine.
# `python -m benchmarks.speed` measures much more, with other libraries beside it.
