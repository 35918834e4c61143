"""Where work runs: on the caller's mesh, else on JAX's default device if one is set, else on all local devices."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsysid.compiler.one_kernel import unmarked
from jaxsysid.compiler.platform import as_accelerator, cores, default_devices
from jaxsysid.compiler.switch import plain
from jaxsysid.compiler.tracing import at_once
from jaxsysid.numerics.trees import is_key


def _mesh() -> Any:
    if jax.sharding.get_abstract_mesh().empty:
        return None
    # Inside the caller's own map over a mesh, JAX does not tell its devices.
    with contextlib.suppress(ValueError), at_once():
        return None if (mesh := jax.sharding.get_mesh()).empty else mesh


def own_devices() -> list[Any]:
    return list(mesh.local_devices) if (mesh := _mesh()) else default_devices()


def in_words() -> str:
    devices = own_devices()
    if devices[0].platform == "cpu":
        return f"CPU, {cores()} core{'s' * (cores() > 1)}" + f" as {len(devices)} devices" * (len(devices) > 1)
    return f"{len(devices)} × {devices[0].device_kind} ({devices[0].platform.upper()})"


class Settings(NamedTuple):
    """What JAX keeps for each thread. A new thread must be told them, and a program depends on them."""

    mesh: Any
    device: Any
    x64: bool
    as_accelerator: bool
    unmarked: bool
    plain: bool
    matmul_precision: Any

    @staticmethod
    def now() -> "Settings":
        config: Any = jax.config
        given = config.jax_default_device, config.jax_enable_x64, as_accelerator.value, unmarked.value, plain.value
        return Settings(_mesh(), *given, config.jax_default_matmul_precision)

    def run(self, work: Callable[[], Any]) -> Any:
        """In another thread. What is the same is left alone, or JAX would not find its earlier traces."""
        setters: Any = jax.set_mesh, jax.default_device, jax.enable_x64, as_accelerator, unmarked, plain
        with contextlib.ExitStack() as stack:
            for setter, wanted, found in zip((*setters, jax.default_matmul_precision), self, self.now(), strict=True):
                if wanted != found:
                    stack.enter_context(setter(wanted))
            return work()


@contextlib.contextmanager
def apart_from_the_mesh() -> Iterator[None]:
    """A plain call's arrays are whole, on the first of the caller's devices."""
    if (mesh := _mesh()) is None:
        yield
        return
    with at_once(), jax.set_mesh(None), jax.default_device(mesh.local_devices[0]):
        yield


def without_explicit_axes(program: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For a call inside the caller's trace, whose arguments are whole on each device.

    Under `vmap` over an explicit axis JAX cannot join a NumPy constant to a mapped array, as any model may ask it to.
    """
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.auto_axes(program, axes=axes, out_sharding=jax.sharding.PartitionSpec()) if axes else program


def free(leaf: Any) -> Any:
    """The same values, tied to no device."""
    if not isinstance(leaf, jax.Array):
        return leaf
    if is_key(leaf):
        return jax.random.wrap_key_data(np.asarray(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))  # pyright: ignore[reportArgumentType]
    return np.asarray(leaf)
