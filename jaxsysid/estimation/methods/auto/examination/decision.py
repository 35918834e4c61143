"""Which fit is kept, as a pure function of a few statistics.

The likelihood is the better fit if the model is right. If it is wrong, the filter follows the sensors and the
parameters describe the record's highest frequencies, while a free run still has to reproduce the whole. So the one test
is of the model itself: whether the past or some physics can predict the filter's innovations. The rest says where a
free run is no fit.
"""

import enum
import math
from typing import Literal, NamedTuple

Choice = Literal["auto", "likelihood", "free_run"]

SLIGHT = 0.05
"""A misfit under this share of the innovations is what linearising, or a rough model of the noise, leaves."""
UNSTABLE = math.log(1e3)
"""A disturbance whose logarithm grows by more outgrows a sensor's precision, so a free run could only fit that."""
# A free run has to explain a quarter of a driven record; or nine tenths, where its start alone can fit a few cycles.
_DRIVEN, _UNDRIVEN = 0.87, 0.3
# Fits that chance would part so far this often agree. The likelihood's merit is then an interval this much shorter.
_AGREEING, _SHARPER = 0.1, 2.0


def is_sound(predictable: float, lacks_physics: bool) -> bool:
    return predictable < SLIGHT and not lacks_physics


class Comparison(NamedTuple):
    error_by_likelihood: float
    error: float
    """Of the free run, by the likelihood's parameters and by its own."""
    chance: float
    """That the two fits would be so far apart, by Hausman's test with a sandwich covariance."""
    sharper: float
    """The free run's sd over the likelihood's, for the middle one of the unknowns."""

    @property
    def agree(self) -> bool:
        return self.chance > _AGREEING


class Statistics(NamedTuple):
    asked: Choice
    predictable: float
    """The share of the innovations that their own past and the input's can predict."""
    lacks_physics: bool = False
    """Whether a law or a freed parameter pays."""
    blames_noise: bool = False
    """Whether a rich input has no part in what can be predicted, and physics a small one."""
    has_feedback: bool = False
    growth: float = 0.0
    """The logarithm of the most that a disturbance grows within the record."""
    is_driven: bool = True
    is_linear: bool = False
    comparison: Comparison | None = None
    """None if no free run was fitted."""

    @property
    def is_unstable(self) -> bool:
        return self.growth > UNSTABLE


class Reason(enum.Enum):
    ASKED = enum.auto()
    SOUND = enum.auto()
    FEEDBACK = enum.auto()
    UNSTABLE = enum.auto()
    NO_FREE_RUN = enum.auto()
    UNEXPLAINED = enum.auto()
    COLOURED = enum.auto()
    AGREED = enum.auto()
    MISFIT = enum.auto()


class Decision(NamedTuple):
    fit: Literal["likelihood", "free_run"]
    reason: Reason
    statistics: Statistics


def _reason(found: Statistics) -> Reason:
    if found.asked != "auto":
        return Reason.ASKED
    if is_sound(found.predictable, found.lacks_physics):
        return Reason.SOUND
    if found.has_feedback:
        return Reason.FEEDBACK
    if found.is_unstable:
        return Reason.UNSTABLE
    if not (comparison := found.comparison):
        return Reason.NO_FREE_RUN
    if not comparison.error < (_DRIVEN if found.is_driven else _UNDRIVEN):
        return Reason.UNEXPLAINED
    # Random forces bias a nonlinear model's free run. A linear one's, like a flaw, has to take out more than it leaves.
    if found.blames_noise and not (found.is_linear and comparison.error_by_likelihood**2 > 2 * comparison.error**2):
        return Reason.COLOURED
    return Reason.AGREED if comparison.agree and comparison.sharper > _SHARPER else Reason.MISFIT


def decided(found: Statistics) -> Decision:
    reason = _reason(found)
    return Decision("free_run" if reason is Reason.MISFIT or found.asked == "free_run" else "likelihood", reason, found)
