"""Which samples a channel lacks: those of a slower logger, and those that were lost."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

Signal = Float[np.ndarray, " samples"]
Mask = Bool[np.ndarray, " samples"]

_FEWEST_CHANGES = 50


def stride(known: Mask) -> int:
    """The usual number of rows from one measured sample to the next."""
    steps = np.diff(np.flatnonzero(known))
    return int(np.median(steps)) if len(steps) > 1 else 1


def covered(known: Mask) -> Mask:
    """False where a sample is missing that the channel's own rate would have given."""
    every = stride(known)
    return known if every == 1 else scipy.ndimage.maximum_filter1d(known, 2 * every - 1)


def runs(mask: Mask) -> list[slice]:
    """The stretches that are true throughout."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def repeats(column: Signal) -> Mask:
    """True where a logger only repeats the last sample of a slower channel."""
    changed = np.append(True, column[1:] != column[:-1])
    steps = np.diff(np.flatnonzero(changed)[1:])
    # A coarse sensor repeats its values too, but not by the clock.
    is_held = len(steps) >= _FEWEST_CHANGES and steps.min() > 1 and np.mean(steps <= steps.min() + 1) > 0.8
    return ~changed & is_held
