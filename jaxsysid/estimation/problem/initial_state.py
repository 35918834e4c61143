"""An initial state that was not given.

Its prior is wide: twice the scale that the record suggests. Particles drawn from that would nearly all miss,
and a filter linearised there would be wrong. So each candidate starts from the prior times the ninth root
of the first samples' likelihood, which is near the truth and still three times wider than those samples
allow. A correction to the log-likelihood takes the borrowed information out again.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.problem.scales import opening
from jaxsysid.filters.candidates import Signals, Values, count_of
from jaxsysid.filters.lean.steps import in_substeps
from jaxsysid.filters.lean.tape import Tape
from jaxsysid.filters.linear.library import library_of
from jaxsysid.filters.named import extended
from jaxsysid.models.core.base import Model
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import Scheme

PRIOR_WIDTH = 2.0
_WIDENING = 3.0
_DIFFERENCE = 0.01
# Each Gauss-Newton step sees as many samples as its start still follows, so that it begins close to its answer. That
# is at least this share of the opening, and then twice as many each time.
_FIRST_SHARE, _MOST_STEPS = 1 / 16, 6
# A start has gone astray if it fits this much worse than an earlier one.
_ASTRAY = 3.0


def is_unset(model: Model) -> bool:
    model = model._system()
    return (
        model.initial_state is None and model.initial_sd is None and type(model).initial_belief is Model.initial_belief
    )


class StartFit:
    """Gauss-Newton steps on the host, from the extended filter's innovations over a record's opening."""

    def __init__(self, model: Model, record: Record, scheme: Scheme, scales: np.ndarray) -> None:
        self._tape = Tape(model, record, *in_substeps(model, record, extended(scheme=scheme)))
        self._prior_sd, self._length = PRIOR_WIDTH * scales, opening(model, record)
        self._centre = np.zeros(len(scales)) if is_unset(model) else np.asarray(model.initial_belief()[0], float)

    def __call__(
        self, values: Values, own: Signals | None = None
    ) -> tuple[dict[str, Any], Float[np.ndarray, " candidates"]]:
        """For each candidate, its `initial_state` and `initial_sd`, and what to add to its log-likelihood."""
        count, size = count_of(values), len(self._centre)
        signals = (own or Signals.shared(self._tape.record, count)).within(slice(self._length))
        # In the prior's standard deviations.
        start, factor = np.zeros((count, size)), np.tile(np.eye(size), (count, 1, 1))
        tried, misfits = np.zeros((count, _MOST_STEPS, size)), np.zeros((count, _MOST_STEPS, self._length))
        going, least, rows = np.arange(count), np.full(count, _FIRST_SHARE * self._length), np.arange(self._length)
        with np.errstate(all="ignore"):
            for step in range(_MOST_STEPS):
                scores = self._scores(values, signals, going, start[going], factor[going])
                tried[going, step], misfits[going, step] = start[going], np.sum(scores[:, 0] ** 2, axis=2)
                follows = np.cumsum(misfits[going, step], axis=1) <= (rows + 1) * scores.shape[3]
                least[going] = np.maximum(least[going], np.max(follows * (rows + 1), axis=1))
                used = (rows < least[going, None])[:, None]
                onward, factor[going], moved = _improved(
                    np.where(used[..., None], scores, 0), start[going], factor[going]
                )
                start[going] = _unless_astray(
                    onward, tried[going, : step + 1], np.where(used, misfits[going, : step + 1], 0)
                )
                is_done = used.all(axis=(1, 2)) & (moved < size) & np.all(start[going] == onward, axis=1)
                going, least = going[~is_done], 2 * least
                if not len(going):
                    break
            correction = np.sum(np.log(np.abs(factor.diagonal(0, 1, 2))) - 0.5 * start**2, axis=1)
        mean = self._centre + self._prior_sd * start
        return {"initial_state": mean, "initial_sd": self._prior_sd[:, None] * factor}, correction

    def _scores(
        self, values: Values, signals: Signals, rows: np.ndarray, start: np.ndarray, factor: np.ndarray
    ) -> Float[np.ndarray, "candidates starts samples outputs"]:
        """From each start, and then from a little way along each axis of its belief."""
        count, size = start.shape
        starts = np.concatenate([start[:, None], start[:, None] + _DIFFERENCE * factor.mT], axis=1)
        owners = np.repeat(rows, size + 1)
        members = {name: np.asarray(value)[owners] for name, value in values.items()}
        members["initial_state"] = self._centre + self._prior_sd * starts.reshape(-1, size)
        # The small spread keeps the first score finite for a sensor without noise.
        members["initial_sd"] = np.broadcast_to(np.diag(1e-6 * self._prior_sd), (len(owners), size, size))
        run = self._tape.whole(members, signals.of(owners), self._length)
        sd = np.sqrt(run.innovation_covariance[:: size + 1, None].diagonal(0, 3, 4), dtype=float)
        scores = run.innovation.reshape(count, size + 1, *sd.shape[2:]) / (_WIDENING * sd)
        return np.where(sd == 0, 0, scores)


def _improved(
    scores: Float[np.ndarray, "candidates starts samples outputs"], start: np.ndarray, factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By least squares along the belief's own axes, with the prior as further rows. A run that failed moves nothing.

    The last result is the square of the step, in the new belief's standard deviations.
    """
    size, scores = start.shape[1], scores.reshape(*scores.shape[:2], -1)
    slopes = (scores[:, 1:] - scores[:, :1]).mT / _DIFFERENCE
    table = np.concatenate([np.concatenate([slopes, scores[:, :1].mT], 2), np.dstack([factor, start])], axis=1)
    usable = (np.abs(table) < 1e100).all(axis=(1, 2), keepdims=True)
    root = np.asarray(np.linalg.qr(np.where(usable, table, np.eye(*table.shape[1:])), mode="r"))[:, :size]
    factor = factor @ library_of(root).inverse(root[:, :, :size])
    return start - (factor @ root[:, :, size:])[..., 0], factor, np.sum(root[:, :, size] ** 2, axis=1)


def _unless_astray(
    onward: np.ndarray, tried: Float[np.ndarray, "candidates stages states"], misfits: np.ndarray
) -> np.ndarray:
    """A step from a few samples can cross a kink, into a false minimum. The best earlier start then takes over."""
    costs = np.sum(misfits, axis=2) + np.sum(tried**2, axis=2)
    costs[np.isnan(costs)] = np.inf
    is_astray = costs[:, -1] > _ASTRAY * costs.min(axis=1) + onward.shape[1]
    return np.where(is_astray[:, None], tried[np.arange(len(tried)), costs.argmin(axis=1)], onward)
