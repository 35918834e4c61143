"""Samples that say nothing of the structure: spikes, and those at which a sensor clipped. No model is needed.

A linear recursion on an output's own past and on the inputs tells what each sample should be, from both sides. A
spike is far from that, and leaves its neighbours as they should be. A blow, a step or a kink is far from it too, but
its neighbours show it. In doubt a sample is kept, because real events are the most informative part of a record.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxsysid.records.record import Record, check_is_record
from jaxsysid.signals.recursion import FEWEST, FINEST, ORDER, Whitener, fitted_recursion

Mask = Bool[np.ndarray, "samples outputs"]
Signal = Float[np.ndarray, " samples"]
Rows = Int[np.ndarray, " rows"]

_PASSES = 8
# In standard deviations: what is set aside while fitting, and what the search adds to the bound of chance.
_SUSPECT, _MARGIN = 4.2, 0.4
_SIDE = 24
# Twice the log of the odds at which a spike beats every other shape beyond doubt.
_DECISIVE = 30.0
_MOST_SPIKES = 0.06
_FEWEST_CLIPPED, _PILE = 4, 2.5


def spikes(record: Record) -> Mask:
    """True at the lone samples, or pairs, that lie some six noise levels or more from where the rest puts them."""
    check_is_record(record)
    times, inputs, outputs = (np.asarray(part, float) for part in (record.times, record.inputs, record.outputs))
    found = np.zeros(outputs.shape, bool)
    bound = math.sqrt(2 * math.log(100 * max(outputs.size, 1))) + _MARGIN
    for channel, column in enumerate(outputs.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) >= FEWEST and np.ptp(column[rows]) > 0:
            found[rows, channel] = _spikes(times, inputs, rows, column[rows], bound)
        if found[:, channel].sum() > 1:
            # The recursion cannot see its own first samples. Where spikes are common, they are sought backwards.
            head = rows[: 5 * FEWEST][::-1]
            backwards = _spikes(-times[::-1], inputs[::-1], len(times) - 1 - head, column[head], bound)
            found[head[-ORDER:], channel] |= backwards[-ORDER:]
    return found


class _Grid(NamedTuple):
    """One output on an even clock, with its gaps filled."""

    places: Rows
    """Of the measured samples."""
    values: Signal
    inputs: Float[np.ndarray, "samples inputs"]
    invented: Bool[np.ndarray, " samples"]
    """Where the inputs were not measured either."""
    floor: Signal
    """The least that a sample's noise can be taken for."""


def _on_grid(times: Signal, inputs: np.ndarray, rows: Rows, values: Signal) -> _Grid:
    steps = np.diff(times[rows])
    steps = steps / np.median(steps)
    whole = np.maximum(np.round(steps), 1)
    places = np.append(0, np.cumsum(np.minimum(whole, 2 * ORDER))).astype(int)
    every = np.arange(places[-1] + 1)
    centred = values - np.median(values)
    values = centred / (np.quantile(np.abs(centred), 0.95) or np.abs(centred).max())
    # A sample that is off the clock is off the curve by its slope.
    jitter = _highest(np.append(np.abs(steps - whole), 0), 2) * _around(np.append(np.abs(np.diff(values)), 0), 3).mean(
        1
    )
    floor = np.maximum(jitter, max(FINEST, 0.5 * np.diff(np.unique(values)).min()))
    clock = np.interp(every, places, times[rows])
    moving = [np.interp(clock, times, (u - u.mean()) / u.std()) for u in inputs.T if np.ptp(u) > 0]
    columns = np.reshape(moving, (len(moving), len(every))).T
    invented = (np.abs((np.interp(clock, times, np.arange(len(times))) + 0.5) % 1 - 0.5) > 0.2) & bool(moving)
    return _Grid(places, np.interp(every, places, values), columns, invented, np.interp(every, places, floor))


def _around(values: Signal, reach: int) -> Float[np.ndarray, "samples window"]:
    return sliding_window_view(np.pad(values, reach, mode="reflect"), 2 * reach + 1)


def _highest(values: Signal, reach: int) -> Signal:
    return np.maximum.reduce(list(_around(values, reach).T))


def _robust_sd(values: np.ndarray, axis: int | None = None) -> Any:
    return np.quantile(np.abs(values), 0.68, axis=axis)


def _local_levels(whitener: Whitener, residuals: Signal) -> Signal:
    """From the louder of the stretches before and after each sample, and a little low, since that is noisy."""
    errors = np.abs(whitener.pulls(residuals)) / math.sqrt(whitener.overlap[0])
    windows = _around(np.pad(errors, _SIDE // 2, mode="reflect"), _SIDE // 2)[::4]
    levels = np.repeat(np.sort(windows, axis=1)[:, round(0.68 * _SIDE)], 4)[: len(errors) + _SIDE]
    return 0.75 * np.maximum(levels[:-_SIDE], levels[_SIDE:])


def _new_suspects(whitener: Whitener, residuals: Signal, least: Signal) -> np.ndarray:
    """The samples or pairs whose removal would do most in their neighbourhood, and more than `least`."""
    pulls, (own, shared) = whitener.pulls(residuals), whitener.overlap[:2]
    following = np.append(pulls[1:], 0)
    single = pulls**2 / own
    pair = (own * (pulls**2 + following**2) - 2 * shared * pulls * following) / (own**2 - shared**2) - least**2
    best = np.maximum(single, pair)
    chosen = (best > least**2) & (best >= _highest(best, 4))
    return chosen | np.append(False, (chosen & (pair > single))[:-1])


def _spikes(times: Signal, inputs: np.ndarray, rows: Rows, values: Signal, bound: float) -> np.ndarray:
    grid = _on_grid(times, inputs, rows, values)
    measured, aside = np.zeros((2, len(grid.values)), bool)
    measured[grid.places] = True
    if measured.mean() < 0.5:
        return measured[grid.places] & False
    # A wild sample would decide the first fit alone.
    middle = np.median(_around(grid.values, 2), axis=1)
    cleaned = np.where(np.abs(grid.values - middle) > 6, middle, grid.values)
    turn = 0
    while True:
        whitener = Whitener(*fitted_recursion(cleaned, grid.inputs, measured & ~aside))
        cleaned = whitener.filled(grid.values, np.flatnonzero(aside | ~measured))
        residuals = whitener.residuals(cleaned)
        level = max(_robust_sd(residuals[measured & ~aside][whitener.order :]), grid.floor.min())
        least = _SUSPECT * np.maximum(level, _local_levels(whitener, residuals))
        before, aside = aside, aside | (measured & _new_suspects(whitener, residuals, least))
        scores = np.zeros(len(aside))
        for _ in range(2):
            free, suspects = np.flatnonzero(aside | ~measured), np.flatnonzero(aside)
            cleaned = whitener.filled(grid.values, free)
            scores[:] = 0
            if len(suspects):
                scores[suspects] = np.abs(grid.values - cleaned)[suspects] / whitener.doubts(suspects, free)
            aside = scores > 0.9 * least
        turn += 1
        if turn == _PASSES or (turn > 1 and (before == aside).all()) or not 0 < aside.mean() <= 0.3:
            break
    cleaned = whitener.filled(grid.values, np.flatnonzero(aside | ~measured))
    found = np.zeros(len(aside), bool)
    for event in _confirmed(list(_events(grid, whitener, cleaned, scores * aside, measured, level, bound))):
        found[event.rows] = True
    found = found[grid.places]
    return found & (found.mean() <= _MOST_SPIKES)


def _other_shapes(whitener: Whitener) -> Float[np.ndarray, "shapes window"]:
    """The residuals of cusps and steps near a sample, with unit length, from `_SIDE` samples before it."""
    shapes = []
    for centre in np.arange(-1.5, 2.6, 0.5):
        distance = np.arange(-_SIDE, _SIDE + 1) - centre
        fading = np.exp(-np.abs(distance) / 4)
        shapes += [fading, np.sign(distance) * fading, (distance > 0) * fading, distance * np.abs(distance) * fading**2]
    whitened = np.array([np.convolve(shape, whitener.taps) for shape in shapes])
    return whitened / np.linalg.norm(whitened, axis=1, keepdims=True)


class _Event(NamedTuple):
    """Neighbouring suspects."""

    rows: Rows
    lead: float
    """Twice the log of the odds of spikes against the best other shape; minus infinity for part of the motion."""
    plain: bool
    """Whether nothing nearby casts doubt."""
    large: bool
    """Beside the signal."""


def _events(
    grid: _Grid, whitener: Whitener, cleaned: Signal, scores: Signal, measured: np.ndarray, level: float, bound: float
) -> Iterator[_Event]:
    """Those that chance does not explain. Suspects have `scores` above zero."""
    suspects, order = np.flatnonzero(scores), whitener.order
    sizes, reach = grid.values - cleaned, 2 * _SIDE + order
    padded = np.pad(whitener.residuals(cleaned)[order:], (reach + order, reach), mode="reflect")
    shapes, jolts = _other_shapes(whitener), _jolts(grid.inputs)
    # The recursion carries an error of the input on through its lags.
    unsure = _highest(~measured, 1) | np.roll(_highest(jolts | grid.invented, order // 2 + 2), order // 2 - 2)
    unsure[:order] = unsure[-3:] = True
    for group in np.split(suspects, 1 + np.flatnonzero(np.diff(suspects) > 2)) if len(suspects) else ():
        first, last = group[0], group[-1]
        if last - first > 6:
            yield _Event(group, -np.inf, False, False)
            continue
        window, start, end = padded[first : first + 2 * reach + 1], reach - 2, reach + last - first + 7
        before, after = (_rms(side) for side in (window[start - _SIDE : start], window[end : end + _SIDE]))
        local = max(level, 0.85 * before, 0.85 * after)
        strong = group[(scores[group] > bound * local) & (np.abs(sizes[group]) > bound * grid.floor[group])]
        if not len(strong):
            continue
        size, span = np.abs(sizes[strong]), np.ptp(cleaned[max(first - 4 * _SIDE, 0) : last + 4 * _SIDE])
        large = size.max() > 0.5 and size.max() > span * (0.25 if len(group) == 1 else 1.5)
        # A nonlinear swing leaves residuals too, but as much before a spike as after it.
        lenient = size.max() > 0.5 and len(strong) == 1 and after < 2 * before
        rings = _rms(window[start:end]) > (4 if lenient else 1.7) * local or after > 4 * max(before, level)
        own = np.convolve(np.bincount(_SIDE + group - first, sizes[group], 2 * _SIDE + 1), whitener.taps)
        with_it = window[reach - _SIDE : reach + _SIDE + order + 1] + own
        lead = (own @ own - np.max((shapes @ with_it) ** 2)) / local**2 - 6 * (len(group) - 1)
        plain = local < 2.5 * level and not unsure[first : last + 1].any()
        yield _Event(strong, -np.inf if rings or jolts[first : last + 1].any() else float(lead), plain, large)


def _rms(values: Signal) -> float:
    return math.sqrt(values @ values / len(values))


def _confirmed(events: list[_Event]) -> list[_Event]:
    """Where the motion is often abrupt, some of it looks like a spike by chance, so only what is large counts."""
    sure = sum(event.lead > _DECISIVE / 3 and len(event.rows) == 1 and event.plain for event in events)
    doubtful = sum(event.lead <= 0 or len(event.rows) > 2 for event in events)
    spiky = sure > doubtful
    return [
        event
        for event in events
        if (event.large and event.lead > _DECISIVE) or (spiky and event.lead > (-4 if event.plain else _DECISIVE / 3))
    ]


def _jolts(inputs: np.ndarray) -> np.ndarray:
    """Near a blow or a step of an input, which a sensor may pass straight on."""
    found = np.zeros(len(inputs), bool)
    for column in inputs.T:
        bends = np.abs(np.diff(column, 2, prepend=column[0], append=column[-1]))
        for row in np.flatnonzero(bends > 8 * _robust_sd(bends)):
            found[row] |= bends[row] > 8 * np.median(bends[max(row - _SIDE, 0) : row + _SIDE])
    return _highest(found, 3)


def clipped(record: Record) -> Mask:
    """True at the samples that pile up at an output's highest or lowest value, which the signal runs into at speed."""
    check_is_record(record)
    outputs = np.asarray(record.outputs, float)
    found = np.zeros(outputs.shape, bool)
    for channel, column in enumerate(outputs.T):
        rows = np.flatnonzero(~np.isnan(column))
        if len(rows) >= FEWEST and np.ptp(column[rows]) > 0:
            found[rows, channel] = _at_ceiling(column[rows]) | _at_ceiling(-column[rows])
    return found


def _at_ceiling(values: Signal) -> np.ndarray:
    levels, counts = np.unique(values, return_counts=True)
    # A few spikes may lie beyond the pile.
    top = np.flatnonzero(np.cumsum(counts[::-1])[::-1] - counts <= 0.02 * len(values))
    place = top[np.argmax(counts[top])]
    pile, nothing = values == levels[place], np.zeros(len(values), bool)
    if counts[place] < max(_FEWEST_CLIPPED, 2 * counts[place + 1 :].sum()) or place < 8 or pile.mean() > 0.5:
        return nothing
    # A rounded peak fills its highest level too, but hardly more than the levels below.
    below = counts[place - 4 : place].max()
    if counts[place] < _PILE * below + math.sqrt(below):
        return nothing
    # A mass that sticks, or a response that settles, slows down before it stays. A clipped one does not.
    starts, ends = (
        np.flatnonzero(np.diff(pile, prepend=False, append=False) & np.pad(pile, at)) for at in ((0, 1), (1, 0))
    )
    inside = (starts >= 3) & (ends < len(values) - 2)
    if not inside.any():
        return nothing
    starts, ends, step = starts[inside], ends[inside], np.diff(levels).min()
    for edge, outward in ((starts - 1, -1), (ends, 1)):
        near, next_, far = (np.median(levels[place] - values[edge + k * outward]) for k in range(3))
        if next_ < 3 * step or (near < 0.12 * far and next_ < 0.47 * far):
            return nothing
    # A signal that repeats comes back to its peak every time, and stays for a sample or two.
    if (
        np.quantile(ends - starts, 0.99) <= 2
        and len(starts) > 3
        and np.ptp(np.quantile(np.diff(starts), [0.2, 0.8])) <= 1
    ):
        return nothing
    return pile
