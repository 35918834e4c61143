"""The same work as a caller with several devices might place it. It prints what each way gave, as JSON."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_x64", True)

import jaxsysid as sid  # noqa: E402
from jaxsysid.machine import devices  # noqa: E402
from tests.support import duffing, duffing_record  # noqa: E402

DEVICES, RECORD, CUBICS = jax.devices(), duffing_record(30), np.linspace(2e5, 5e5, 6)
FILTER = sid.filters.extended(scheme=sid.schemes.Heun(1))
PARTICLES = sid.filters.bootstrap(64, scheme=sid.schemes.Heun(1))


def bank(cubics, filter=FILTER):
    model = duffing(measurement_noise=0.3)
    return sid.run_bank(filter, model, {"cubic": cubics}, RECORD, key=jax.random.key(0), keep=()).log_likelihood


def alone(cubic):
    return sid.run(FILTER, duffing(measurement_noise=0.3).replace({"cubic": cubic}), RECORD, keep=()).log_likelihood


def slope(cubics):
    return jax.grad(lambda values: bank(values).sum())(cubics)


def mesh_of(kind):
    return Mesh(np.array([DEVICES[3], DEVICES[1]]), ("mine",), axis_types=(kind,))


def sharded(kind):
    return jax.device_put(CUBICS, NamedSharding(mesh_of(kind), P("mine")))


def under(context, work):
    with context:
        return work()


def identified():
    options = {"method": "bank", "filter": FILTER}
    batch = sid.identify_many(duffing(initial_state=[0, 0]), [RECORD] * 2, {"cubic": (1e5, 1e6)}, **options)
    assert not batch.failures, batch.failures
    return np.array([batch.results[1].parameters["cubic"].mean])


def ways():
    yield "bank", "plain", lambda: bank(CUBICS)
    yield "bank", "jit", lambda: jax.jit(bank)(CUBICS)
    yield "bank", "committed", lambda: jax.jit(bank)(jax.device_put(CUBICS, DEVICES[2]))
    yield "bank", "default device", lambda: under(jax.default_device(DEVICES[2]), lambda: bank(CUBICS))
    yield "particles", "plain", lambda: bank(CUBICS, PARTICLES)
    yield "slope", "plain", lambda: jax.jit(slope)(CUBICS)
    yield "batch", "plain", identified
    yield "batch", "default device", lambda: under(jax.default_device(DEVICES[2]), identified)
    for kind in (AxisType.Auto, AxisType.Explicit):
        inside = {
            ("bank", "plain"): lambda kind=kind: bank(sharded(kind)),
            ("bank", "jit"): lambda kind=kind: jax.jit(bank)(sharded(kind)),
            ("bank", "vmap"): lambda kind=kind: jax.jit(jax.vmap(alone))(sharded(kind)),
            ("particles", "jit"): lambda kind=kind: jax.jit(lambda x: bank(x, PARTICLES))(sharded(kind)),
            ("slope", "jit"): lambda kind=kind: jax.jit(slope)(sharded(kind)),
            ("batch", "plain"): identified,
        }
        for (what, how), work in inside.items():
            yield what, f"{kind.name} mesh, {how}", lambda k=kind, w=work: under(jax.set_mesh(mesh_of(k)), w)
        yield "bank", f"{kind.name} argument", lambda kind=kind: bank(sharded(kind))
        yield "bank", f"{kind.name} argument, jit", lambda kind=kind: jax.jit(bank)(sharded(kind))
    mapped = jax.shard_map(bank, mesh=mesh_of(AxisType.Auto), in_specs=P("mine"), out_specs=P("mine"), check_vma=False)
    yield "bank", "shard_map", lambda: jax.jit(mapped)(CUBICS)


def main():
    ready, used, found = devices.programs.ready, set(), []

    def watched(*arguments):
        call = ready(*arguments)

        def run():
            result = call()
            leaves = [one for one in jax.tree.leaves(result) if not isinstance(one, jax.core.Tracer)]
            used.update(device.id for one in leaves for device in one.devices())
            return result

        return run

    devices.programs.ready = watched
    for what, how, work in ways():
        if sys.argv[1:] and not any(word in how for word in sys.argv[1:]):
            continue
        used.clear()
        try:
            values = np.asarray(ThreadPoolExecutor(1).submit(work).result()).tolist()
        except Exception as error:
            values = f"{type(error).__name__}: {error}"[:400]
        found.append([what, how, values, sorted(used)])
        print(found[-1], file=sys.stderr)
    print(json.dumps(found))


if __name__ == "__main__":
    main()
