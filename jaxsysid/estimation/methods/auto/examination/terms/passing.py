"""The input, or its integral, that reaches a sensor by a way that the model lacks.

These are the residual terms of modal analysis. They stand for modes far above or below the model's own, and for a
sensor that sees the base move.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from jaxsysid.estimation.methods.auto.examination.terms.base import PhysicsTerm
from jaxsysid.estimation.objectives.tangent import Tangent
from jaxsysid.signals.spectra import usual_period

WAYS = (
    "the input itself in {}, as from a mode above those of the model",
    "the input's integral in {}, as when a laser sees the base move",
    "the input's second integral in {}, as when a sensor sees the base move",
)
# Under this share of the response's usual frequency, an integral would hold little but the input's drift.
_SLOWEST = 0.25


def passing(tangent: Tangent, channels: Sequence[int]) -> Iterator[PhysicsTerm]:
    inputs, names = (
        np.concatenate([one.inputs for one in tangent.records], dtype=float),
        tangent.records[0].output_names,
    )
    cycles = np.fft.rfftfreq(length := scipy.fft.next_fast_len(2 * len(inputs), real=True))
    cycles[cycles < _SLOWEST / usual_period(tangent.outputs)] = np.inf
    no_push = np.zeros((*tangent.states.shape, 1))
    for column in (one - one.mean() for one in inputs.T if np.ptp(one) > 0):
        lines = np.fft.rfft(column, length)
        signals = [
            column,
            *(np.fft.irfft(lines * (-1j * (1 / cycles)) ** order, length)[: len(column)] for order in (1, 2)),
        ]
        for channel in channels:
            for words, signal in zip(WAYS, signals, strict=True):
                yield PhysicsTerm(
                    words.format(names[channel]),
                    no_push,
                    np.outer(signal, np.eye(len(names))[channel])[..., None],
                    looks_ahead=True,
                )
