"""Signs and large delays, which mislead any fit. The cross-correlation of a free run with the record shows them."""

import dataclasses
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.problem.flaws import ALL, Flaw, Kind
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.signals.correlation import lagged_products
from jaxsysid.signals.spectra import usual_period

AnyProblem = TypeVar("AnyProblem", bound=Problem)
Signs = frozenset[Flaw]

_FINER, _REACH = 8, 8
# A wrong model's own error can look like a sign or a delay, so each must take out more of it than it leaves. A delay
# of over half a period must also beat the shorter one that gives the same phase.
_CHARGE, _FAR = np.log(2), 1.6


class Alignment(NamedTuple):
    signs: Signs = frozenset()
    delays: tuple[tuple[int, float], ...] = ()
    """The channel, or `ALL`, and the samples by which it is late."""

    def charge(self, outputs: int, period: float = np.inf) -> float:
        """What it must gain in the mean logarithm of the channels' squared errors. The period is in samples."""
        shares = [1.1 if flaw.on_input else 1 / outputs for flaw in self.signs]
        shares += [(_FAR if abs(lag) > period / 2 else 1) / (1 if at == ALL else outputs) for at, lag in self.delays]
        return _CHARGE * sum(shares)


def factors(signs: Signs, count: int, *, on_input: bool = False) -> Float[np.ndarray, " channels"]:
    return np.array([-1.0 if Flaw(Kind.SIGN, channel, on_input=on_input) in signs else 1.0 for channel in range(count)])


def turned(problem: AnyProblem, signs: Signs) -> AnyProblem:
    if not signs:
        return problem
    inward = factors(signs, problem.record.inputs.shape[1], on_input=True)
    outward = factors(signs, problem.record.outputs.shape[1])
    records = [
        one._with(inputs=one.inputs * inward, _slopes=one._slopes * inward, outputs=one.outputs * outward)
        for one in problem.records
    ]
    return dataclasses.replace(problem, records=tuple(records))


def _correlations(measured: np.ndarray, simulated: np.ndarray) -> tuple[np.ndarray, Float[np.ndarray, "lags outputs"]]:
    known = ~np.isnan(measured)
    sides = [np.where(known, side - np.mean(side, axis=0, where=known), 0) for side in (measured, simulated)]
    sides = [side / np.maximum(np.linalg.norm(side, axis=0), 1e-300) for side in sides]
    reach = _FINER * len(measured) // _REACH
    return np.arange(-reach, reach + 1) / _FINER, lagged_products(sides[0], sides[1], reach, _FINER)


def _tops(lags: np.ndarray, curve: np.ndarray, count: int) -> list[int]:
    """The highest, and the nearest of those that are almost as high, since a lightly damped response repeats."""
    tops = 1 + np.flatnonzero((curve[1:-1] >= curve[:-2]) & (curve[1:-1] > curve[2:]) & (curve[1:-1] > 0))
    high = tops[curve[tops] > 0.8 * curve[tops].max(initial=0)]
    return list(dict.fromkeys([*high[np.argsort(-curve[high])[:1]], *high[np.argsort(np.abs(lags[high]))]]))[:count]


def alignments(measured: np.ndarray, simulated: np.ndarray) -> list[tuple[float, float, Alignment]]:
    """Each after the cost that it promises, and its charge. The record as it is comes first."""
    (lags, curves), outputs = _correlations(measured, simulated), measured.shape[1]
    costs = {sign: np.log(1 - np.clip(sign * curves, 0, 1 - 1e-9) ** 2) for sign in (1, -1)}
    zero, every = len(lags) // 2, frozenset(Flaw(Kind.SIGN, channel) for channel in range(outputs))
    found = {Alignment(): costs[1][zero].mean(), Alignment(every): costs[-1][zero].mean()}
    for sign, signs, count in ((1, frozenset(), 3), (-1, every, 2)):
        for top in _tops(lags, sign * curves.mean(axis=1), count):
            found[Alignment(signs, ((ALL, lags[top]),))] = costs[sign][top].mean()
    for common in {zero, int(np.abs(curves).mean(axis=1).argmax())} if outputs > 1 else ():
        # Each sensor may also differ from the rest.
        signs, delays, total = set(), [(ALL, lags[common])] * (common != zero), 0.0
        for channel in range(outputs):
            options = [(sign, top) for sign in (1, -1) for top in (common, *_tops(lags, sign * curves[:, channel], 1))]
            charged = [costs[s][top, channel] + _CHARGE * (int(s < 0) / 10 + int(top != common)) for s, top in options]
            sign, top = options[int(np.argmin(charged))]
            signs |= {Flaw(Kind.SIGN, channel)} if sign < 0 else set()
            delays += [(channel, lags[top] - lags[common])] * int(top != common)
            total += costs[sign][top, channel] / outputs
        found[Alignment(frozenset(signs), tuple(delays))] = total
    period = usual_period(measured)
    return [(float(cost), one.charge(outputs, period), one) for one, cost in found.items()]
