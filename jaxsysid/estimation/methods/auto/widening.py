"""Intervals for residuals that are not white, or for a record whose parts disagree."""

from typing import NamedTuple

import numpy as np

from jaxsysid._messages import listing
from jaxsysid.estimation.problem.flaws import is_flaw
from jaxsysid.estimation.search import robust
from jaxsysid.estimation.search.scoring import Local, Peak
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.models.wrappers.unmeasured import TERMS

_NOTABLY_WIDER = 1.5


class Widening(NamedTuple):
    peak: Peak | None
    """None if the plain intervals stand."""
    steps: list[str]


def widening(local: Local | None, names: list[str], sound: bool, has_unmeasured: bool = False) -> Widening:
    if not local:
        return Widening(None, [])
    spread, plain = robust.Spread.of(local), local.peak
    widest = spread.widest(plain.information, sound)
    if sound and np.array_equal(widest, plain.information):
        return Widening(None, [])
    steady, wide = plain if sound else robust.widened(plain, spread.coloured), robust.widened(plain, widest)
    own, steps = np.array([not is_flaw(name) for name in names]), []
    if not sound:
        growth = (robust.sd(wide) / robust.sd(plain))[own].max()
        steps.append(f"The intervals allow for coloured residuals, which makes them up to {growth:.2g} times as wide.")
    moving = own & (robust.sd(wide) > _NOTABLY_WIDER * robust.sd(steady))
    if moving.any():
        which = listing([name for name, moves in zip(names, moving, strict=True) if moves], 6)
        steps.append(f"Parts of the record disagree on {which}, and the intervals allow for that.")
    if has_unmeasured and not sound:
        before, wide = robust.sd(wide), robust.widened(plain, robust.across_bands(local, widest))
        own &= np.array([not (is_noise_level(name) or name.rpartition(".")[2] in TERMS) for name in names])
        if (moving := own & (robust.sd(wide) > _NOTABLY_WIDER * before)).any():
            which = listing([name for name, moves in zip(names, moving, strict=True) if moves], 6)
            steps.append(
                f"Bands of frequency disagree on {which}, which lean on the spectrum assumed for an unmeasured input. "
                "The intervals allow for that. A sensor nearer the input, or a value for one, may narrow them."
            )
    return Widening(wide, steps)
