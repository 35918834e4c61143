"""Follow parameters through time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.estimation import summary
from jaxsysid.estimation.changes import WALK, Jump, Tuner, Tuning, walk_range
from jaxsysid.estimation.identify import chosen_filter, working
from jaxsysid.estimation.joint import walk_over
from jaxsysid.estimation.problem import prepare
from jaxsysid.estimation.track_result import Band, Change, Track
from jaxsysid.estimation.unknowns import Unknowns, checked_ranges, is_noise_level
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.named import extended
from jaxsysid.filters.run import Run, compiled_scan, kept_fields
from jaxsysid.filters.smoothing import can_smooth, smooth_run
from jaxsysid.models.augmentation import Augmented, augment
from jaxsysid.models.base import Model
from jaxsysid.models.walks import Walk
from jaxsysid.numerics.random import host_generator
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.record import Record

_Z_95 = 1.959964
_FEWEST_FOR_CHANGES = 20


def _range_of(walk: Walk) -> tuple[float, float]:
    """It only sets the sub-steps and the scale of an uncertain start."""
    if walk.log:
        return walk.start * np.exp(-1.5 * walk.sd), walk.start * np.exp(1.5 * walk.sd)
    return max(walk.start - 1.5 * walk.sd, walk.start / 4 if walk.start > 0 else -np.inf), walk.start + 1.5 * walk.sd


def _bands(model: Augmented, means: Any, covariances: Any) -> dict[str, Band]:
    bands = {}
    for index, (name, log) in enumerate(zip(model.names, model._logs, strict=True), model.base.state_size):
        mean, sd = np.asarray(means[:, index], float), np.sqrt(np.asarray(covariances[:, index, index], float))
        centre, low, high = (np.exp(z) if log else z for z in (mean, mean - _Z_95 * sd, mean + _Z_95 * sd))
        bands[name] = Band(centre, sd * centre if log else sd, low, high)
    return bands


def _change(jump: Jump, following: int, times: np.ndarray, bands: dict[str, Band], smoothed: bool) -> Change:
    # Without a smoother, the size is known only once the samples after the jump are in.
    before, after = max(jump.row - 1, 0), jump.row + 1 if smoothed else following - 1
    sizes = {
        name: (float(band.estimate[after] - band.estimate[before]), float(np.hypot(band.sd[after], band.sd[before])))
        for name, band in bands.items()
    }
    return Change(*(float(times[row]) for row in (jump.row, jump.low, jump.high)), sizes, float(jump.log_odds))


def track(
    model: Model,
    record: Record,
    unknowns: Mapping[str, Any],
    *,
    key: PRNGKeyArray | None = None,
    filter: Filter | str | None = None,
    changes: int = 3,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool = False,
) -> Track:
    """Follow parameters through time with 95 % bands, and find when they changed suddenly and by how much.

    How fast the parameters walk, where that is not given, and noise levels that the model leaves out, are
    found from the record's likelihood. The other arguments are as in `identify`.

    Args:
        unknowns: For each parameter name, a range `(low, high)` that it starts in, or a `sid.models.Walk`.
        filter: With a particle filter, an extended filter does the tuning and seeks the changes.
        changes: The most sudden changes to seek. None is sought in the first 5 % of the record.
    """
    check_count("changes", changes, 0)
    chosen = chosen_filter(filter, model)
    given = (
        {name: walk for name, walk in unknowns.items() if isinstance(walk, Walk)}
        if isinstance(unknowns, Mapping)
        else {}
    )
    ranges = checked_ranges(
        {**unknowns, **{name: _range_of(walk) for name, walk in given.items()}} if given else unknowns
    )
    with working(precision, progress, key) as (root, bar):
        problem = prepare(model, record, {name: span[:2] for name, span in ranges.items()}, chosen)
        chosen, spans = problem.filter, problem.unknowns.ranges
        walks = {
            name: given.get(name) or walk_over(span)
            for name, span in spans.items()
            if name in given or not is_noise_level(name)
        }
        if not walks or (not chosen._is_random and any(map(is_noise_level, walks))):
            raise ValueError(
                "A Gaussian filter cannot learn a noise level as a state. Track a parameter, and follow the noise "
                "with sid.filters.extended(noise=sid.filters.OnlineNoise())."
            )
        base = problem.model
        if problem.start_scales is not None:
            start = {name: np.array([walk.start]) for name, walk in walks.items()}
            base = base.replace({name: value[0] for name, value in problem.started(start)[0].items()})
        open_walks = np.array([walk.intensity is None for walk in walks.values()])
        levels = {name: span for name, span in spans.items() if name not in walks} | (
            {WALK: walk_range()} if open_walks.any() else {}
        )
        # An adaptive walk would absorb the very jumps that are sought.
        steady_walks = {name: dataclasses.replace(walk, adaptive=False) for name, walk in walks.items()}
        steady, live = (augment(base, these, start_time=record.times[0]) for these in (steady_walks, walks))
        gaussian = extended(scheme=chosen.predict.scheme) if chosen._is_random else chosen
        most = changes if len(record) >= _FEWEST_FOR_CHANGES else 0
        tuner = Tuner(
            gaussian,
            steady,
            record,
            Unknowns(levels),
            open_walks,
            most,
            host_generator(root),
            bar,
        )
        without_jumps, with_jumps = tuner.tune() if levels or most else (Tuning({}, [], 0.0),) * 2

        def run_with(model: Augmented, tuning: Tuning) -> tuple[Augmented, Run]:
            values = tuner.values(
                {name: np.array([level]) for name, level in tuning.levels.items()},
                np.array([[jump.row for jump in tuning.jumps]], int),
            )
            tuned = in_working_precision(model.replace({name: value[0] for name, value in values.items()}))
            keep = ["moments", "innovations", *["beliefs"] * can_smooth(chosen)]
            run = compiled_scan(chosen, tuned, in_working_precision(record), root, kept_fields(keep))
            if not run.status.ok:
                raise ValueError(run.status.message)
            return tuned, run

        tuned, run = run_with(live, without_jumps)
        online = _bands(tuned, run.mean, run.covariance)
        if with_jumps.jumps:
            tuned, run = run_with(steady, with_jumps)
        best: Any = smooth_run(chosen, tuned, in_working_precision(record), run) if can_smooth(chosen) else run
        bands, times = _bands(tuned, best.mean, best.covariance), np.asarray(record.times, float)
        jumps = sorted(with_jumps.jumps)
        ends = [*(jump.row for jump in jumps[1:]), len(record)]
        return Track(
            times=times,
            bands=bands,
            online=online,
            changes=[
                _change(jump, end, times, bands, can_smooth(chosen)) for jump, end in zip(jumps, ends, strict=False)
            ],
            settings={f"{name}.intensity": float(value) for name, value in zip(walks, tuned._intensity, strict=True)}
            | {name: level for name, level in with_jumps.levels.items() if name != WALK},
            warnings=summary.about_run(record, run),
            method=f"Augmented {summary.describe(chosen, model)}{', smoothed' * can_smooth(chosen)}",
            fit=summary.fit_of(record, run),
            provenance=summary.provenance(root),
        )
