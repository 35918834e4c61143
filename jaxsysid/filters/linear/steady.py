"""The exact likelihood from a filter with a steady gain, for a complete record on an even clock.

Started with the covariance P that the Riccati equation settles to, the Kalman filter is a linear system with a
constant matrix F, and runs as matrix products over blocks of samples. The true start has the covariance P + Δ.
That adds C Fᵏ δ to the k-th innovation, for one vector δ of covariance Δ, which is integrated out in closed form.
So the start-up transient is exact however long it lasts. The formula holds even where Δ is negative.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsysid.filters.linear.blocks import BLOCK, Lifted, Row, Seen, flipped
from jaxsysid.filters.linear.library import MOST_REPEATS, diagonal, library_of, total
from jaxsysid.filters.linear.stepping import Step, stepper
from jaxsysid.filters.linear.system import Columns, Filtered, Square, System, whitening_of
from jaxsysid.numerics.factors import HALF_LOG_TWO_PI

# Roundings of either sign mostly cancel, and leave less than this share of their worst case.
_CANCELLING = 0.01
# In standard deviations of an innovation.
_SETTLED = 1e-10
_EPS = float(np.finfo(float).eps)


def _relative(change: Square, covariance: Square) -> Any:
    sd = abs(diagonal(covariance)) ** 0.5
    sd = sd + (sd == 0)
    return (abs(change) / (sd * sd.mT)).max(axis=(-2, -1), keepdims=True)


def _settled(step: Step, information: Square) -> tuple[Square, Any]:
    """The Riccati equation by doubling, and how many doublings it took. `information` is that of one sample."""
    library = library_of(information)
    identity, one = library.xp.eye(information.shape[-1]), library.xp.ones_like(information[..., :1, :1])

    def double(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        a, g, p, count, _ = carry
        over = library.inverse(identity + g @ p)
        over_a = over @ a
        gained = a.mT @ p @ over_a
        return a @ over_a, g + a @ over @ g @ a.mT, p + (gained + gained.mT) / 2, count + 1, _relative(gained, p)

    start = step.transition.mT, information, step.covariance, 0 * one, one
    end = library.as_long_as(lambda carry: (carry[4] > 1e-15) & (carry[3] < MOST_REPEATS), double, start)
    return end[2], end[3]


def _gain(step: Step, sensors: Any, noise: Any, covariance: Square) -> tuple[Any, Any, Any]:
    """The gain from an innovation to the next state; the innovation's covariance, and what whitens it."""
    seen = covariance @ sensors.mT
    spread = sensors @ seen + noise
    white = whitening_of(spread)
    return step.transition @ seen @ white.mT @ white, spread, white


def _misfit(step: Step, closed: Square, gain: Any, noise: Any, covariance: Square) -> Square:
    return closed @ covariance @ closed.mT + gain @ noise @ gain.mT + step.covariance - covariance


def _steady_covariance(step: Step, sensors: Any, noise: Any) -> Square:
    """One Newton step from the doubling's answer polishes it, and carries all its derivatives. NaN if none."""
    library = library_of(sensors)
    still, fixed, level = library.held((step, sensors, noise))
    scaled = whitening_of(level) @ fixed
    rough, doublings = _settled(still, scaled.mT @ scaled)
    gain = _gain(still, fixed, level, rough)[0]
    closed = step.transition - gain @ sensors

    def double(carry: tuple[Any, ...]) -> tuple[Any, Any]:
        return carry[0] + carry[1] @ carry[0] @ carry[1].mT, carry[1] @ carry[1]

    start = _misfit(step, closed, gain, noise, rough), library.held(closed)
    correction = library.repeated(double, start, doublings % MOST_REPEATS)[0]
    return library.xp.where(doublings < MOST_REPEATS, rough + (correction + correction.mT) / 2, np.nan)


class _Steady:
    """The filter that starts from the steady covariance. Its `scores` are whitened innovations."""

    def __init__(self, system: System, columns: Columns) -> None:
        self.library, size = library_of(system.dynamics), system.start.shape[-1]
        sensors, direct, length = system.readout[..., :size], system.readout[..., size:], columns.steps[0]
        self.step = stepper(system, columns.drive.shape[-1], length)(length)
        self.covariance = _steady_covariance(self.step, sensors, system.noise)
        self.gain, self.spread, self.white = _gain(self.step, sensors, system.noise, self.covariance)
        self.excess = system.spread @ system.spread.mT - self.covariance
        closed, self.samples = self.step.transition - self.gain @ sensors, columns.drive.shape[-2]
        self.lifted = Lifted(closed, self.white @ sensors, self.samples // BLOCK)
        self.measured = (self.library.xp.arange(self.samples) < columns.count)[:, None] * np.ones(sensors.shape[-2])
        outputs = self.library.xp.where(self.measured, columns.outputs, 0)
        outputs = outputs - columns.drive[..., : direct.shape[-1]] @ flipped(direct)
        predicted = self.lifted.forced(
            system.start[..., None, :], (self.step.forcing, columns.drive), (self.gain, outputs)
        )
        self.scores = (outputs @ flipped(self.white) - predicted) * self.measured

    def after_shift(self, shift: Row) -> Seen:
        return self.scores - self.lifted.free(shift) * self.measured


def _squares(scores: Seen) -> Any:
    row = scores.reshape(*scores.shape[:-2], 1, -1)
    return row @ row.mT


def steady_filter(system: System, columns: Columns) -> Filtered:
    """Its innovations are those of the steady gain, from the likeliest start."""
    steady, size, count = _Steady(system, columns), system.start.shape[-1], columns.count
    library, xp, excess, covariance = steady.library, steady.library.xp, steady.excess, steady.covariance
    gramian, pull = steady.lifted.gramian(count), steady.lifted.adjoint(steady.scores)
    coupling = xp.eye(size) + gramian @ excess
    back = library.inverse(still := library.held(coupling))
    # The sum of squares is stationary in this vector, so neither its rounding nor its derivative matters.
    dual = library.held(pull) @ back.mT
    squares = _squares(steady.after_shift(dual @ excess)) + dual @ excess @ dual.mT
    # The second part adds nothing but the log-determinant's derivative.
    volume = xp.linalg.slogdet(still)[1][..., None, None] + total(back.mT * (coupling - still))
    log_likelihood = count * total(xp.log(diagonal(steady.white)) - HALF_LOG_TWO_PI) - (squares + volume) / 2

    # What spoils it: a covariance that has not settled, or is vast where no sensor sees it; and sums that cancel.
    misfit = _misfit(steady.step, steady.lifted.closed, steady.gain, system.noise, covariance)
    reach = abs(diagonal(covariance)) ** 0.5 @ abs(system.readout[..., :size]).mT
    hidden, sizes = total(steady.white**2 * reach**2), abs(excess + covariance) + abs(covariance)
    cancelled = total(abs(back) * (abs(gramian) @ sizes).mT) + abs(dual) @ sizes @ abs(dual).mT
    error = (_relative(misfit, covariance) + _EPS) * (abs(total(diagonal(back))) + count) + _EPS * (
        count * hidden + _CANCELLING * cancelled + xp.sqrt(squares * _squares(steady.scores))
    )
    scores = steady.scores
    if causes := system.spread.shape[-1]:
        seen = library.inverse(xp.eye(causes) + system.spread.mT @ gramian @ system.spread)
        scores = steady.after_shift(pull @ system.spread @ seen @ system.spread.mT)
    innovation = scores @ flipped(library.cholesky(steady.spread))
    return Filtered(
        log_likelihood[..., 0, 0], library.held(error[..., 0, 0]), innovation, steady.spread[..., None, :, :]
    )


def with_transient(
    system: System, columns: Columns
) -> tuple[Float[np.ndarray, "samples outputs"], Float[np.ndarray, "samples outputs outputs"]]:
    """The true filter's innovations and their covariances, for one system in NumPy.

    Each sample's differs from the steady filter's by what the samples before it tell of the vector δ.
    """
    steady, (outputs, _) = _Steady(system, columns), system.noise.shape
    scores, excess, size = steady.scores.copy(), steady.excess, len(system.start)
    spreads, views = np.tile(np.eye(outputs), (len(scores), 1, 1)), steady.lifted.views.reshape(BLOCK, outputs, size)
    gramian, pull = np.zeros((1, size, size)), np.zeros((1, size, 1))
    for rows in (slice(first, first + BLOCK) for first in range(0, len(scores), BLOCK)):
        gramian = np.cumsum(np.concatenate([gramian[-1:], views.mT @ views]), axis=0)
        pull = np.cumsum(np.concatenate([pull[-1:], views.mT @ scores[rows, :, None]]), axis=0)
        left = views @ excess @ steady.library.inverse(np.eye(size) + gramian[:-1] @ excess)
        scores[rows] -= (left @ pull[:-1])[..., 0]
        spreads[rows] += left @ views.mT
        if np.abs(left @ pull[:-1]).max() < _SETTLED and np.abs(left @ views.mT).max() < _SETTLED:
            break
        views = views @ steady.lifted.leaps[0]
    root = steady.library.cholesky(steady.spread)
    return scores @ root.T, root @ spreads @ root.T
