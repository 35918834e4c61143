"""Move samples from a clock with gaps or jitter to even times."""

import numpy as np
from jaxtyping import Float

from jaxsysid.records.clocks.pauses import usual_step
from jaxsysid.records.clocks.timing import GAP
from jaxsysid.records.hold import Hold, part_way, spline_slopes

Times = Float[np.ndarray, " samples"]
Grid = Float[np.ndarray, " even"]
Given = Float[np.ndarray, "samples channels"]
Moved = Float[np.ndarray, "even channels"]

_MOST_ADDED = 10**7


def even_times(times: Times) -> tuple[Grid, float]:
    """From the first time to the last, and their step: the mean one outside the gaps."""
    steps = np.diff(times)
    dt = steps[steps <= GAP * usual_step(steps)].mean()
    count = 1 + int((times[-1] - times[0]) / dt + 1e-3)
    if count > len(times) + _MOST_ADDED:
        raise ValueError(f"Bridging the gaps would take {count} samples. Keep to one side of the longest.")
    return times[0] + dt * np.arange(count), dt


def _between(times: Times, values: Given, grid: Grid, hold: Hold) -> Moved:
    """Straight across a gap, where a spline could swing far out."""
    steps = np.diff(times)
    row = np.clip(np.searchsorted(times, grid) - 1, 0, len(steps) - 1)
    slopes, length = spline_slopes(steps, values), steps[row, None]
    place = (values[row], slopes[row]), (values[row + 1], slopes[row + 1]), length
    fraction = np.clip((grid - times[row])[:, None] / length, 0, 1)
    curved, straight = (part_way(one, *place, fraction)[0] for one in (hold, "linear"))
    return np.where(length > GAP * (grid[1] - grid[0]), straight, curved)


def inputs_at(grid: Grid, times: Times, inputs: Given, hold: Hold) -> Moved:
    """A held input is averaged over the step about each time, so that it acts neither early nor late."""
    if hold != "zero":
        return _between(times, inputs, grid, hold)
    dt = grid[1] - grid[0]
    knots = np.concatenate([times[:1] - dt, times, times[-1:] + dt])
    areas = np.cumsum(np.vstack([0 * inputs[:1], inputs[:1], inputs]) * np.diff(knots, prepend=0)[:, None], axis=0)
    return np.diff(_between(knots, areas, np.append(grid - dt / 2, grid[-1] + dt / 2), "linear"), axis=0) / dt


def outputs_at(grid: Grid, times: Times, outputs: Given) -> Moved:
    """Missing wherever no measured value is near."""
    moved = np.full((len(grid), outputs.shape[1]), np.nan)
    for column, values in zip(moved.T, outputs.T, strict=True):
        known = ~np.isnan(values)
        if known.sum() > 1:
            own = times[known]
            nearest = own[np.searchsorted((own[1:] + own[:-1]) / 2, grid)]
            near = np.abs(nearest - grid) <= GAP / 2 * (grid[1] - grid[0])
            column[near] = _between(own, values[known, None], grid, "cubic")[near, 0]
    return moved
