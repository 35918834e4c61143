"""Follow parameters through time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid._progress import Progress
from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.modal.streaming import ModalTracker
from jaxsysid.estimation.problem.linear import has_linear_path
from jaxsysid.estimation.problem.preparation import prepare
from jaxsysid.estimation.problem.problem import Problem, one_record
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.problem.setting import chosen_filter, working
from jaxsysid.estimation.results.assembly import summary
from jaxsysid.estimation.results.track import Band, Change, Track
from jaxsysid.estimation.space.patterns import expanded
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.estimation.space.walks import range_of, walk_over
from jaxsysid.estimation.tracking.changes import WALK, WALK_RANGE, Jump, Tuner
from jaxsysid.estimation.tracking.following import followed, one_run
from jaxsysid.filters.analysis.smoothing import can_smooth, smooth_run
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.linear.bank import LinearBank
from jaxsysid.filters.named import extended
from jaxsysid.models.catalogue.modal import Modal
from jaxsysid.models.core.base import DiscreteModel, Model
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.models.units import parameter_units
from jaxsysid.models.wrappers.augmentation import AugmentedModel, augment
from jaxsysid.models.wrappers.walks import Walk
from jaxsysid.numerics.random import host_generator
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.record import Record
from jaxsysid.schemes.bridging import swing

_FEWEST_FOR_CHANGES = 20
_RESTARTS = 3
_RESTART_WEIGHT = 100


def _bands(model: AugmentedModel, means: Any, covariances: Any) -> dict[str, Band]:
    bands = {}
    for index, (name, log) in enumerate(zip(model.names, model._logs, strict=True), model.base.state_size):
        mean, sd = np.asarray(means[:, index], float), np.sqrt(np.asarray(covariances[:, index, index], float))
        bands[name] = Band._normal(mean, sd, log)
    return bands


def _change(jump: Jump, following: int, times: np.ndarray, bands: dict[str, Band], smoothed: bool) -> Change:
    # Without a smoother, the size is known only once the samples after the jump are in.
    before, after = max(jump.row - 1, 0), jump.row + 1 if smoothed else following - 1
    sizes = {
        name: (float(band.estimate[after] - band.estimate[before]), float(np.hypot(band.sd[after], band.sd[before])))
        for name, band in bands.items()
    }
    time, earliest, latest = times[[jump.row, jump.low, jump.high]].tolist()
    return Change(time, earliest, latest, sizes, float(jump.log_odds))


def track(
    model: Model | ModalAnalysis,
    record: Record,
    unknowns: Mapping[str, Any] | None = None,
    *,
    method: ModalTracker | None = None,
    key: PRNGKeyArray | None = None,
    filter: Filter | str | None = None,
    changes: int = 3,
    replicates: int = 10,
    precision: Literal["float64", "float32"] = "float64",
    progress: bool | None = None,
) -> Track:
    """Follow parameters through time with 95 % bands, and find when they changed suddenly and by how much.

    How fast the parameters walk, where that is not given, and noise levels that the model leaves out, are
    found from the record's likelihood. The other arguments are as in `identify`.

    Given the result of `sid.modes`, or a `Modal` model, and no unknowns, it follows the modes instead.

    Args:
        method: For modes, a `sid.estimation.ModalTracker` with the settings.
        unknowns: For each parameter name, a range `(low, high)` that it starts in, or a `sid.models.Walk`.
        filter: With a particle filter, an extended filter does the tuning and seeks the changes.
        changes: The most sudden changes to seek. None is sought in the first 5 % of the record.
        replicates: How many independent runs of a particle filter to pool.
    """
    check_count("changes", changes, 0)
    check_count("replicates", replicates)
    record = one_record(record, "track")
    if changes > max(len(record), 3):
        raise ValueError(f"changes is {changes}, more than the record's {len(record)} samples.")
    if isinstance(model, ModalAnalysis) or (isinstance(model, Modal) and unknowns is None):
        if not (unknowns is None and filter is None and isinstance(method, ModalTracker | None)):
            raise ValueError("Modes take no unknowns and no filter. Their settings go in method=ModalTracker(...).")
        return (method or ModalTracker()).stream(model, key=key, precision=precision)._whole(record, progress)
    if method is not None or unknowns is None:
        raise ValueError("Give the unknowns to follow, and no method; or, to follow modes, the result of sid.modes.")
    chosen, given, unknowns = chosen_filter(filter, model), {}, expanded(model, unknowns)
    if isinstance(unknowns, Mapping):
        given = {name: walk for name, walk in unknowns.items() if isinstance(walk, Walk)}
        unknowns = {**unknowns, **{name: range_of(walk) for name, walk in given.items()}}
    with working(precision, progress, key) as (root, bar):
        problem = prepare(model, record, unknowns, chosen)
        record, rows = problem.record, problem.record._given
        walks = _walks(problem, given)
        tuner = _tuner(problem, walks, changes, root, bar)
        if not tuner.most_jumps and has_linear_path(chosen, tuner.model, tuner.varied()):
            tuner = dataclasses.replace(tuner, linear=LinearBank(tuner.model, record))
        steady, jumping = tuner.tune()
        live = tuner.applied(augment(tuner.model.base, walks, start_time=record.times[0]), steady)
        found = followed(problem.filter, live, record, root, replicates)
        online = _bands(live, found.mean[rows], found.covariance[rows])
        if jumping.jumps:
            # A jump may only be mending the filter's own bad start, so it must be found again from a better one.
            start = _better_start(problem, tuner, tuner.applied(tuner.model, jumping), jumping.jumps, root)
            jumping = dataclasses.replace(tuner, model=tuner.model.replace(start)).tune()[1]
        final = tuner.applied(tuner.model if jumping.jumps else live, jumping)
        if not chosen._is_random:
            final = final.replace(_better_start(problem, tuner, final, jumping.jumps, root))
        if jumping.jumps or not chosen._is_random:
            found = followed(problem.filter, final, record, root, replicates)
        run, smoothed = found.run, can_smooth(chosen)
        best: Any = smooth_run(problem.filter, *in_working_precision((final, record)), run) if smoothed else found
        bands, times = _bands(final, best.mean, best.covariance), np.asarray(record.times, float)
        jumps = sorted(jumping.jumps)
        ends = [*(jump.row for jump in jumps[1:]), len(record)]
        intensities = {f"{name}.intensity": float(value) for name, value in zip(walks, final._intensity, strict=True)}
        return Track(
            times=times[rows],
            bands=_bands(final, best.mean[rows], best.covariance[rows]),
            online=online,
            changes=[_change(jump, end, times, bands, smoothed) for jump, end in zip(jumps, ends, strict=False)],
            settings=intensities | {name: level for name, level in jumping.levels.items() if name != WALK},
            warnings=[note for note in (swing(record, model), *found.warnings) if note],
            method=f"Augmented {summary.describe(problem.filter, model, replicates)}{', smoothed' * smoothed}",
            fit=Residuals.of(run).fit([record]),
            provenance=summary.provenance(root, [record]),
            units=parameter_units(model, record, bands),
        )


def _walks(problem: Problem, given: dict[str, Walk]) -> dict[str, Walk]:
    spans = problem.unknowns.ranges.items()
    walks = {
        name: given.get(name) or walk_over(span) for name, span in spans if name in given or not is_noise_level(name)
    }
    if not walks or (not problem.filter._is_random and any(map(is_noise_level, walks))):
        raise ValueError(
            "A Gaussian filter cannot learn a noise level as a state. Track a parameter, and follow the noise "
            "with sid.filters.extended(noise=sid.filters.OnlineNoise())."
        )
    return walks


def _tuner(problem: Problem, walks: dict[str, Walk], changes: int, key: PRNGKeyArray, bar: Progress) -> Tuner:
    record, filter = problem.record, problem.filter
    start = problem.wide_start({name: walk.start for name, walk in walks.items()})
    # An adaptive walk would absorb the very jumps that are sought.
    steady = {name: dataclasses.replace(walk, adaptive=False) for name, walk in walks.items()}
    open_walks = np.array([walk.intensity is None for walk in walks.values()])
    levels = {name: span for name, span in problem.unknowns.ranges.items() if name not in walks}
    return Tuner(
        filter=extended(scheme=filter.predict.scheme) if filter._is_random else filter,
        model=augment(problem.model.replace(start), steady, start_time=record.times[0]),
        record=record,
        levels=Unknowns(levels | ({WALK: WALK_RANGE} if open_walks.any() else {})),
        prior_sd=np.array([walk.sd for walk in walks.values()], float),
        open_walks=open_walks,
        most_jumps=changes if len(record) >= _FEWEST_FOR_CHANGES else 0,
        rng=host_generator(key),
        bar=bar,
    )


def _better_start(
    problem: Problem, tuner: Tuner, model: AugmentedModel, jumps: list[Jump], key: PRNGKeyArray
) -> dict[str, Any]:
    """Values that start the model near what the samples before the first jump say.

    From a wide start a Gaussian filter linearises badly, and stays too sure of a slightly wrong answer. The new
    start borrows a hundredth of those samples' information.
    """
    record, walked, sd = problem.record, slice(model.base.state_size, None), tuner.prior_sd
    row = min([len(record), *(jump.row for jump in jumps)]) - 1
    span = row if isinstance(model, DiscreteModel) else record.times[row] - record.times[0]
    values: dict[str, Any] = {}
    for _ in range(_RESTARTS):
        run = one_run(tuner.filter, model.replace(values), record, key)
        covariance = np.asarray(run.covariance[row], float)[walked, walked] + np.diag(model._intensity**2 * span)
        borrowed = np.linalg.inv(_RESTART_WEIGHT * covariance / np.outer(sd, sd))
        spread = np.linalg.inv(np.eye(len(sd)) + borrowed)
        pull = (np.asarray(run.mean[row], float)[walked] - model._start) / sd
        start = model._start + sd * (spread @ borrowed @ pull)
        values = {"_start": start, "_start_factor": sd[:, None] * np.linalg.cholesky(spread)}
        values |= problem.start_at(model.values(np.append(np.zeros(walked.start), start)))
    return values
