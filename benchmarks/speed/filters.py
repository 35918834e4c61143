"""Each kind of filter as a bank, and the cost of its gradient."""

from functools import partial

import jax
import jax.numpy as jnp

import jaxsysid as sid
from benchmarks.speed import workload
from benchmarks.speed.timing import Call, Rows, race
from benchmarks.speed.workload import GAUSSIAN, PARTICLES, STEPS

NAMES = ("bootstrap", "optimal", "guided", "rao_blackwellised", *GAUSSIAN)
LONG = 1280


def banks(quick: bool) -> Rows:
    sizes = {
        name: (256, 1, LONG) if name in GAUSSIAN else (16, PARTICLES, STEPS) for name in NAMES[:: 4 if quick else 1]
    }
    contenders = {
        name: partial(workload.bank, name, workload.cubics(count), *rest, keep=())
        for name, (count, *rest) in sizes.items()
    }
    for bits in (32,) if quick else (32, 64):
        for name, timing in race(contenders, bits, 5).items():
            filters, particles, steps = sizes[name]
            yield {
                "bits": bits,
                "filter": name,
                "million steps/s": filters * particles * steps / timing.seconds / 1e6,
                "compile (s)": timing.compiling,
                "peak (MB)": timing.peak_mb,
            }


def _likelihood(name: str, with_gradient: bool) -> Call:
    """One filter under a caller's `jit`, as an optimiser would run it."""
    filter, record = workload.named_filter(name, PARTICLES), workload.record(LONG if name in GAUSSIAN else STEPS)
    model = workload.built_in_model()
    start = {"cubic": jnp.asarray(workload.TRUE_CUBIC), "stiffness": jnp.asarray(workload.STIFFNESS)}

    def value(values: dict[str, jax.Array], record: sid.Record, key: jax.Array) -> jax.Array:
        return sid.run(filter, model.replace(values), record, key=key, keep=()).log_likelihood

    program, key = jax.jit(jax.value_and_grad(value) if with_gradient else value), jax.random.key(0)
    return lambda: jax.tree.leaves(program(start, record, key))


def gradients(quick: bool) -> Rows:
    cases = [(32, "bootstrap"), (64, "bootstrap"), *((64, name) for name in (*NAMES[1:4], "extended"))]
    for bits, name in cases[: 1 if quick else None]:
        value, both = race({flag: partial(_likelihood, name, flag) for flag in (False, True)}, bits, 25).values()
        yield {
            "bits": bits,
            "filter": name,
            "value (ms)": 1e3 * value.seconds,
            "with gradient (ms)": 1e3 * both.seconds,
            "over the value": both.seconds / value.seconds,
            "compile (s)": both.compiling,
        }
