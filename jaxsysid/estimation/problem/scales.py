"""How large the states and the noises can be, judged from the record. Nothing here depends on units."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxsysid.compiler.options import little_work
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.filters.linear.bank import system_of
from jaxsysid.machine.programs import program
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import Scheme
from jaxsysid.schemes.simulation import simulate

# A noise level that is left out is sought from the largest that the record allows down to this share of it.
_NOISE_SPAN = 1e-5


def opening(model: Model, record: Record) -> Record:
    """The samples that fix the initial state: from the start to a little past the first measurement."""
    first = int(np.argmax(~np.isnan(record.outputs).all(axis=1)))
    return record[: first + max(32, 8 * model.state_size)]


@program
@little_work
def _sensitivities(model: Model, record: Record, scheme: Scheme) -> Float[Array, "samples outputs states"]:
    def outputs(start: Array) -> Array:
        return simulate(model.replace({"initial_state": start}), record, scheme=scheme).outputs

    return jax.jacfwd(outputs)(model.initial_belief()[0])


def _scales(sensitivities: Any, record: Record) -> Float[np.ndarray, " states"]:
    slopes, levels = np.abs(sensitivities), np.sqrt(np.nanmean(np.square(record.outputs), axis=0))
    slopes = np.where(np.isfinite(slopes), slopes, 0) / np.where(levels > 0, levels, np.inf)[:, None]
    strongest = slopes.max(axis=(0, 1))
    return np.divide(1, strongest, out=np.zeros(len(strongest)), where=strongest > 0)


def state_scales(model: Model, record: Record, scheme: Scheme) -> Float[np.ndarray, " states"]:
    """For each state, the initial value that would alone move some output by that output's RMS."""
    return _scales(_sensitivities(*in_working_precision((model, opening(model, record))), scheme), record)


def linear_scales(model: Model, record: Record) -> Float[np.ndarray, " states"]:
    """The same from the model's matrices at rest."""
    system, size = system_of(model), model.state_size
    step = scipy.linalg.expm(system.dynamics[:, :size] * record.dt) if system.continuous else system.dynamics[:, :size]
    views = [system.readout[:, :size]]
    with np.errstate(all="ignore"):
        for _ in range(len(opening(model, record)) - 1):
            views.append(views[-1] @ step)
    return _scales(np.array(views), record)


def linear_state_scales(model: Model, record: Record) -> Float[np.ndarray, " states"]:
    """The states of a sensor's noise, or of an unmeasured input, have a start and a level of their own."""
    return linear_scales(model, record) * (np.arange(model.state_size) < model._system().state_size)


def unset_noises(model: Model, record: Record, named: list[str]) -> dict[str, np.ndarray]:
    """The noise levels that have neither a value nor a range, each with a stand-in of the right shape."""
    unset = {}
    if model._lacks_measurement_noise() and "measurement_noise" not in named:
        count = record.outputs.shape[1]
        unset["measurement_noise"] = np.ones(count if count > 1 else ())
    if model.parameters().get("process_noise", 0) is None and "process_noise" not in named:
        unset["process_noise"] = np.ones(())
    return unset


def level_range(largest: float) -> Range:
    return Range(float(largest * _NOISE_SPAN), float(largest), automatic=True, in_logs=True)


def largest_process_noise(model: Model, record: Record, scales: np.ndarray) -> float | None:
    """The factor on the model's process noise at which one step moves some state by its scale."""
    kicks = np.linalg.norm(_kicks(*in_working_precision((model, record.times[0], record.inputs[0]))), axis=1)
    kicks *= np.sqrt(record.dt) if isinstance(model, ContinuousModel) else 1
    reached = (kicks > 0) & (scales > 0)
    return float(np.min(scales[reached] / kicks[reached])) if reached.any() else None


@program
@little_work
def _kicks(model: Model, t: Any, u: Any) -> Array:
    x = model.initial_belief()[0]
    if isinstance(model, ContinuousModel):
        return jnp.asarray(model.diffusion(t, x, u))
    assert isinstance(model, DiscreteModel)
    return jax.jacfwd(model.transition, 3)(t, x, u, jnp.zeros(model.noise_size))


def noise_ranges(model: Model, record: Record, unset: dict[str, np.ndarray], scales: np.ndarray) -> dict[str, Range]:
    """`model` holds the stand-ins of `unset_noises`."""
    largest = {}
    if "process_noise" in unset:
        largest["process_noise"] = largest_process_noise(model, record, scales)
        if largest["process_noise"] is None:
            raise ValueError(
                "process_noise is left out, and the record shows no scale for it. Give a value or a range."
            )
    if "measurement_noise" in unset:
        several = unset["measurement_noise"].ndim
        for channel, spread in enumerate(np.nanstd(record.outputs, axis=0)):
            if spread == 0:
                raise ValueError(
                    f"The output {record.output_names[channel]!r} is constant, so it shows no noise level."
                )
            largest[f"measurement_noise[{channel}]" if several else "measurement_noise"] = 2 * spread
    return {name: level_range(level) for name, level in largest.items()}
