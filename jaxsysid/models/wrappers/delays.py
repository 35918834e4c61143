"""Channels that are out of step.

A model sees only the present input, and a delay needs it at other times. So the record lends further input channels,
of which the input at any lag is a weighted sum. The weights depend on the delays alone, so a linear model stays linear.
The state runs at the time of the latest sensor, and each other sensor steps forward from it to its own time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.numerics.factors import product
from jaxsysid.records import lagged_inputs
from jaxsysid.records.lagged_inputs import ROUNDING
from jaxsysid.records.record import Record

Copies = Float[Array, "inputs copies"]
Lags = Float[Array, " inputs"]

# In samples: how far a delay may move whose value cannot be seen, and the widest that all delays together may be.
UNSEEN_REACH, _WIDEST = 4, 200
# The radians that a mode may turn in one step forward.
_TURN = 0.4
# Between a discrete model's samples, outputs come from this many more steps, and are right up to this share of Nyquist.
_MORE_STEPS, _BAND = 6, 0.6


@dataclass(frozen=True)
class Lending:
    """Which copies of the inputs a record lends. Lags are in samples.

    A smooth input comes as the coefficients of a Chebyshev series in the lag. One that is held or joined by lines comes
    as it is, at whole lags; the state then runs a whole number of samples late, so that the corners stay at samples.
    """

    step: float
    hold: Literal["smooth", "zero", "linear"]
    low: float
    high: float
    unknown: tuple[float, float]
    """The samples within so many of the start and of the end need an input that was not recorded."""
    strides: int
    """The steps forward to a sensor's time; none if the state runs at the time of them all."""
    stride: float
    """The longest of them, in seconds. It divides a sample, so that none straddles a corner of the input."""
    guessed: bool
    """Whether the range is a guess. Beyond a guess the input is NaN; else the delay is a walk's, and is held back."""

    @staticmethod
    def of(
        record: Record,
        outputs: Float[np.ndarray, "outputs 2"],
        inputs: Float[np.ndarray, "inputs 2"],
        angle: Callable[[], float] | None,
        guessed: bool,
    ) -> "Lending":
        """From each channel's least and greatest delay in seconds. A discrete model has no `angle` for a sample."""
        step = lagged_inputs.usual_step(record)
        hold = "smooth" if record.hold == "cubic" or angle is None or not len(inputs) else record.hold
        outputs, inputs = outputs / step, inputs / step if len(inputs) else np.zeros((1, 2))
        first, last = float(outputs.min()), float(outputs.max())
        unknown = last - inputs.min(), inputs.max() - first
        if (width := max(sum(unknown), *unknown)) > _WIDEST:
            raise ValueError(
                f"The delays reach over {width:.4g} samples of {step:g} s, and the limit is {_WIDEST}. A delay is in "
                "seconds. Shift the channel's rows by the most of it, or narrow its range."
            )
        span, strides = (last - first) * (len(outputs) > 1), 0
        each = 1
        if hold != "smooth":
            # One input's corners can be put at the samples. Those of another, with a delay of its own, cannot.
            fixed = np.ptp(inputs[0]) == 0 and last == outputs[:, 0].max()
            last = math.ceil(last - inputs[0, 0] - ROUNDING) + inputs[0, 0] if fixed else last + 1
            span = round(last - first, 5) if fixed else span + 1
        if span and angle is None:
            strides = math.ceil(span) + _MORE_STEPS
            first -= strides
        elif span and angle is not None:
            fastest = angle()
            each = math.ceil(max(2, min(fastest, math.pi) / _TURN, fastest))
            strides = math.ceil(span * each)
        low, high = float(first - inputs.max()), float(last - inputs.min())
        low, high = (low, high) if hold == "smooth" else (math.floor(low) - 1, math.ceil(high) + 1)
        return Lending(step, hold, low, high, (float(unknown[0]), float(unknown[1])), strides, step / each, guessed)

    @property
    def count(self) -> int:
        """Of each input."""
        width = self.high - self.low
        if self.hold != "smooth":
            return round(width) + 1
        return math.ceil(1.3 * width) + 6 if width else 1

    def channels(self, record: Record) -> Float[np.ndarray, "samples channels"]:
        step = lagged_inputs.usual_step(record)
        if self.hold != "smooth":
            if abs(step / self.step - 1) > 1e-3 or record.hold != self.hold:
                raise ValueError("With a delay, records whose hold is not cubic must share their hold and their rate.")
            copies = np.array([lagged_inputs.held(record, (self.low + k) * step) for k in range(self.count)])
        else:
            angles = np.pi * (np.arange(self.count) + 0.5) / self.count
            lags = self.low + (self.high - self.low) * (1 + np.cos(angles)) / 2
            series = np.linalg.inv(np.cos(np.outer(angles, np.arange(self.count))))
            copies = np.tensordot(series, lagged_inputs.smooth(record, lags * self.step), 1)
        return copies.transpose(1, 2, 0).reshape(len(record), -1)

    def beyond(self, record: Record) -> np.ndarray:
        """The samples that count as missing, because some delay in the range takes them past the recorded input."""
        times, (early, late) = np.asarray(record.times, float), (np.array(self.unknown) - 1e-3) * self.step
        found = ((times - times[0] < early) | (times[-1] - times < late)) & bool(record.inputs.shape[1])
        if found.all():
            raise ValueError(f"The delays leave none of the record's {len(record)} samples. A delay is in seconds.")
        return found

    def state_lag(self, latest: Array, first_input: Any) -> Array:
        """In seconds, from the delays of the latest sensor and of the first input."""
        if self.hold == "smooth":
            return latest
        return jnp.ceil((latest - first_input) / self.step - ROUNDING) * self.step + first_input

    def _within(self, lags: Lags) -> Float[Array, "inputs 1"]:
        lags = lags[:, None] / self.step
        outside = jnp.where((lags < self.low - 1e-3) | (lags > self.high + 1e-3), jnp.nan, lags)
        return outside if self.guessed else jnp.where(jnp.isnan(outside), jnp.clip(lags, self.low, self.high), lags)

    def at(self, copies: Copies, lags: Lags) -> Float[Array, " inputs"]:
        """Each input, its own lag ago."""
        if self.count == 1:
            return copies[:, 0]
        lags = self._within(lags)
        if self.hold == "smooth":
            z = 2 * (lags[:, 0] - self.low) / (self.high - self.low) - 1
            terms = [jnp.ones_like(z), z]
            while len(terms) < self.count:
                terms.append(2 * z * terms[-1] - terms[-2])
            return jnp.sum(jnp.stack(terms, axis=1) * copies, axis=1)
        distances = self.low + np.arange(self.count) - lags
        if self.hold == "linear":
            return jnp.sum(jnp.maximum(1 - jnp.abs(distances), 0) * copies, axis=1)
        return jnp.sum(jnp.maximum(1 - jnp.abs(jnp.floor(distances + 100 * ROUNDING)), 0) * copies, axis=1)

    def over(self, copies: Copies, lags: Lags, length: Array) -> Float[Array, "3 inputs"]:
        """At the start, the middle and the end of a step forward. A held input may jump in it, so that is its mean."""
        if self.hold != "zero":
            return jnp.stack([self.at(copies, lags - share * length) for share in (0, 0.5, 1)])
        lags, whole = self._within(lags), self.low + np.arange(self.count)
        length = jnp.maximum(length / self.step, 1e-3)
        shares = (jnp.clip(lags, whole - 1, whole) - jnp.clip(lags - length, whole - 1, whole)) / length
        return jnp.tile(jnp.sum(shares * copies, axis=1), (3, 1))

    def between(self, outputs: Float[Array, "steps outputs"], ahead: Float[Array, " outputs"]) -> Array:
        """Each output so many seconds after its first value, by the least-squares weights for a band."""
        steps = np.arange(len(outputs))
        inverse = np.linalg.inv(np.sinc(_BAND * (steps[:, None] - steps)) + 1e-9 * np.eye(len(steps)))
        weights = product(jnp.asarray(inverse, float), jnp.sinc(_BAND * (ahead / self.step - steps[:, None])))
        return jnp.sum(weights / weights.sum(axis=0) * outputs, axis=0)

    def stepped(self, drift: Callable[..., Array], inputs: Callable[..., Array], x: Array, length: Array) -> Array:
        """The state `length` later, by Runge-Kutta steps. Both functions take the elapsed time first."""

        def stride(index: Array, x: Array) -> Array:
            if self.hold == "smooth":
                at, h = index * length / self.strides, length / self.strides
            else:
                at = jnp.minimum(index * self.stride, length)
                h = jnp.minimum(length - at, self.stride)
            start, middle, end = inputs(at, h)
            first = drift(at, x, start)
            second = drift(at + h / 2, x + h / 2 * first, middle)
            third = drift(at + h / 2, x + h / 2 * second, middle)
            return (x + h / 6 * (first + 2 * second + 2 * third + drift(at + h, x + h * third, end))).astype(x.dtype)

        return jax.lax.fori_loop(0, self.strides, stride, x)
