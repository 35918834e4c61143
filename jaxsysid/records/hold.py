"""How an input behaves between samples.

Every hold is a polynomial over one interval: a constant, a line, or the piece of a cubic spline that the
values and slopes at its two ends fix. Each sample carries its slope, so a slice of a record follows the
same curve as the whole.
"""

import dataclasses
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int
from scipy.linalg import solve_banded

from jaxsysid.compiler.tracing import is_traced

Hold = Literal["zero", "linear", "cubic"]

# A sample's pull on a spline falls below rounding within this many others.
_REACH = 28
_LONG = 10_000


class Interval(eqx.Module):
    """The time between two samples, and the input over it."""

    start: Float[Array, ""]
    length: Float[Array, ""]
    coefficients: Float[Array, "powers inputs"]
    """Of the input as a polynomial in the fraction of the interval, constant term first."""

    def input(self, elapsed: Float[ArrayLike, ""]) -> Float[Array, " inputs"]:
        fraction = elapsed / self.length
        value = self.coefficients[-1]
        for power in reversed(range(len(self.coefficients) - 1)):
            value = value * fraction + self.coefficients[power]
        return value


class Sample(eqx.Module):
    """One row of a record, from `Record.sample`."""

    time: Float[Array, ""]
    step: Float[Array, ""]
    """Time since the sample before, kept apart because float32 times are too coarse to subtract."""
    input: Float[Array, " inputs"]
    slope: Float[Array, " inputs"]
    output: Float[Array, " outputs"]
    hold: Hold = eqx.field(static=True)
    _added: Int[Array, ""] | None = eqx.field(default=None, repr=False)
    """As in `Record`."""

    def _driven_by(self, input: Any, slope: Any) -> "Sample":
        """With other recorded inputs. The channels that were lent to a model stay."""
        pairs = (input, self.input), (slope, self.slope)
        input, slope = (jnp.concatenate([new, old[..., new.shape[-1] :]], -1) for new, old in pairs)
        return dataclasses.replace(self, input=input, slope=slope)

    def since(self, previous: "Sample") -> Interval:
        elapsed = self.time - previous.time
        rounding = 4 * jnp.finfo(elapsed.dtype).eps * (jnp.abs(self.time) + self.step)
        length = jnp.where(jnp.abs(elapsed - self.step) <= rounding, self.step, elapsed)
        powers = polynomial(self.hold, (previous.input, previous.slope), (self.input, self.slope), length)
        return Interval(previous.time, length, jnp.stack(powers))


def polynomial(hold: Hold, leaving: tuple[Any, Any], arriving: tuple[Any, Any], length: Any) -> list[Any]:
    """The input's coefficients in the fraction of an interval, from its values and slopes at the two ends."""
    start, rise = leaving[0], arriving[0] - leaving[0]
    if hold != "cubic":
        return [start, rise] if hold == "linear" else [start]
    first, last = leaving[1] * length, arriving[1] * length
    return [start, first, 3 * rise - 2 * first - last, first + last - 2 * rise]


def part_way(hold: Hold, leaving: tuple[Any, Any], arriving: tuple[Any, Any], length: Any, fraction: Any) -> Any:
    """The input and its slope within an interval, from those at its ends. NumPy's arrays stay NumPy's, in float64."""
    if hold != "cubic":
        return leaving[0] + fraction * (arriving[0] - leaving[0]) * (hold == "linear"), leaving[1]
    start, first, second, third = polynomial(hold, leaving, arriving, length)
    value = start + fraction * (first + fraction * (second + fraction * third))
    return value, (first + fraction * (2 * second + 3 * fraction * third)) / length


def _even_slopes(steps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Away from the ends a slope is a weighted mean of the nearby secants, which is far cheaper than solving."""
    decay = (np.sqrt(3) - 2) ** np.abs(np.arange(-_REACH, _REACH + 1))
    taps = np.convolve(decay, [1, 1]) * (np.sqrt(3) / 2 / steps[0])
    slopes, end = np.empty(values.shape), 2 * _REACH
    for slope, column in zip(slopes.T, values.T, strict=True):
        slope[_REACH + 1 : -_REACH - 1] = np.convolve(np.diff(column), taps, "valid")
    slopes[:end] = spline_slopes(steps[: 2 * end - 1], values[: 2 * end])[:end]
    slopes[-end:] = spline_slopes(steps[: 2 * end - 1], values[-2 * end :])[-end:]
    return slopes


def spline_slopes(steps: Float[Any, " intervals"], values: Float[Any, "samples channels"]) -> Any:
    """Slopes of the not-a-knot cubic spline. SciPy's own spline would not take traced values."""
    xp = jnp if is_traced((steps, values)) else np
    if len(values) == 1 or values.shape[1] == 0:
        return xp.zeros_like(values)
    if xp is np and len(values) > _LONG and np.all(steps == steps[0]):
        return _even_slopes(steps, values)
    h = steps[:, None]
    secants = (values[1:] - values[:-1]) / h
    if len(values) == 2:
        return xp.concatenate([secants, secants])
    if len(values) == 3:
        bend = (secants[1] - secants[0]) / (h[0] + h[1])
        return xp.stack([secants[0] - bend * h[0], secants[0] + bend * h[0], secants[1] + bend * h[1]])

    def end(near: int, far: int) -> Any:
        span = h[near] + h[far]
        return (((h[near] + 2 * span) * h[far] * secants[near] + h[near] ** 2 * secants[far]) / span)[None]

    right = xp.concatenate([end(0, 1), 3 * (h[1:] * secants[:-1] + h[:-1] * secants[1:]), end(-1, -2)])
    spans = steps[:-1] + steps[1:]
    below = xp.concatenate([steps[1:], spans[-1:]])
    diagonal = xp.concatenate([steps[1:2], 2 * spans, steps[-2:-1]])
    above = xp.concatenate([spans[:1], steps[:-1]])
    if xp is jnp:
        bands = jnp.pad(below, (1, 0)), jnp.asarray(diagonal), jnp.pad(above, (0, 1))
        return lax.linalg.tridiagonal_solve(*bands, jnp.asarray(right))
    return solve_banded((1, 1), np.stack([np.pad(above, (1, 0)), diagonal, np.pad(below, (0, 1))]), right)
