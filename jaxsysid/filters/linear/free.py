"""A linear model's outputs with no noise and no measurement."""

from typing import Any

from jax import lax

from jaxsysid.filters.linear.blocks import BLOCK, Lifted, Seen, flipped
from jaxsysid.filters.linear.stepping import stepper
from jaxsysid.filters.linear.system import Columns, System


def _direct(system: System, columns: Columns) -> Seen:
    direct = system.readout[..., system.start.shape[-1] :]
    return columns.drive[..., : direct.shape[-1]] @ flipped(direct)


def on_even_clock(system: System, columns: Columns) -> Seen:
    (samples, width), length = columns.drive.shape[-2:], columns.steps[0]
    step = stepper(system, width, length, noisy=False)(length)
    lifted = Lifted(step.transition, system.readout[..., : system.start.shape[-1]], samples // BLOCK)
    return lifted.forced(system.start[..., None, :], (step.forcing, columns.drive)) + _direct(system, columns)


def on_any_clock(system: System, columns: Columns) -> Seen:
    """In JAX alone, since it goes sample by sample."""
    step_over = stepper(system, columns.drive.shape[1], columns.steps.max(), noisy=False)

    def advance(x: Any, row: tuple[Any, Any]) -> tuple[Any, Any]:
        step = step_over(row[1])
        return step.transition @ x + step.forcing @ row[0], system.readout[:, : len(x)] @ x

    return lax.scan(advance, system.start, (columns.drive, columns.steps))[1] + _direct(system, columns)
