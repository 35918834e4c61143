"""An examination's findings in words. Nothing branches on these sentences."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxsysid._messages import listing
from jaxsysid.estimation.methods.auto.examination import screening
from jaxsysid.estimation.methods.auto.examination.course import Examined
from jaxsysid.estimation.methods.auto.examination.decision import SLIGHT, Reason
from jaxsysid.estimation.methods.auto.examination.selection import Rival, Selection
from jaxsysid.estimation.problem.flaws import ALL, Flaw, flaws_among
from jaxsysid.estimation.results.assembly import misfit
from jaxsysid.estimation.results.assembly.free_run import FreeRun
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.records.record import Record
from jaxsysid.signals.spectra import usual_period

Estimates = Mapping[str, Estimate]

# Under this error of the free run, a model's faults widen the intervals, and earn a warning only if they move an estimate.
_TROUBLING = 0.05
# In standard deviations: a move that an interval does not allow for.
_MOVED = 3
# An error counts as a drift if it lies under this share of the response's usual frequency.
_SLOW = 0.25
_LIKELIHOOD = "so the likelihood's fit is kept."
_REASONS = {
    Reason.SOUND: f"Little or nothing of the innovations can be predicted, {_LIKELIHOOD}",
    Reason.FEEDBACK: f"Feedback misleads a free run, {_LIKELIHOOD}",
    Reason.UNSTABLE: f"A free run is too sensitive to its start to be fitted, {_LIKELIHOOD}",
    Reason.NO_FREE_RUN: "",
    Reason.UNEXPLAINED: "No free run explains much of the record (its error is {error:.2f}), " + _LIKELIHOOD,
    Reason.AGREED: "The fits by likelihood and by free run agree, and the first is sharper, " + _LIKELIHOOD,
    Reason.MISFIT: (
        "The model is not the whole truth, since {misfit:.0%} of the innovations can be predicted. So the free-run fit "
        "is kept. The two fits {agree}: {figures}."
    ),
}
FEEDBACK = "The input follows the earlier outputs, as in a closed loop."
UNSTABLE = "A disturbance grows {:.0e} times within the record, as in chaos or an unstable plant."
_ELSE = "No fixed parameter or simple law explains that: add a mode or an element that acts there, or an input that the model lacks."


def why(examined: Examined, asked: str) -> list[str]:
    """`asked` says what the user asked for, if anything."""
    (_, reason, found), apart, fields = examined.decision, examined.apart, {}
    if (comparison := found.comparison) and apart:
        figures = (
            f"{apart.name} is {apart.by_likelihood:.4g} by likelihood and {apart.by_free_run:.4g} by free run, and the "
            f"free run's errors are {comparison.error_by_likelihood:.2g} and {comparison.error:.2g}"
        )
        fields = {"figures": figures, "error": comparison.error, "agree": "agree" if comparison.agree else "disagree"}
    said = [FEEDBACK] if found.has_feedback else []
    if found.is_unstable:
        said.append(UNSTABLE.format(np.exp(min(found.growth, 700))))
    if reason is Reason.ASKED:
        return [*said, f"{asked} For comparison, {fields['figures']}." if fields else asked]
    return [*said, *filter(None, [_REASONS[reason].format(misfit=found.misfit, **fields)])]


def _moved(shifts: Mapping[str, float], estimates: Estimates) -> list[str]:
    own = {name: one for name, one in estimates.items() if not is_noise_level(name)}
    return [name for name, one in own.items() if abs(shifts.get(name, 0)) > _MOVED * one.sd]


def moved_by_repairs(examined: Examined, estimates: Estimates) -> list[str]:
    """Both values of what the repairs have moved."""
    kept, before = examined.kept, examined.first.values
    if not (kept.signs or flaws_among(kept.selection.fitted.ranges)) or kept is not examined.likely:
        return []
    names = _moved({name: one.mean - before[name] for name, one in estimates.items()}, estimates)[:3]
    both = "; ".join(f"{name} from {before[name]:.4g} to {estimates[name].mean:.4g}" for name in names)
    return [f"The repairs moved {both}."] if names else []


def _lacks(selection: Selection, estimates: Estimates) -> str:
    first, what = selection.lacking[0], " with ".join(one.words for one in selection.lacking)
    what += f", or else {selection.runner_up.words}" if selection.runner_up else ""
    share = 1 - np.sqrt(max(1 - selection.lacking_share, 0))
    said = (
        f"The model lacks something, most like {what}: to first order that takes {100 * share:.0f} % off the residuals"
    )
    said += (
        f", and moves {listing(moved, 4)} by over {_MOVED} sd." if (moved := _moved(first.shifts, estimates)) else "."
    )
    freed = [one.parameter for one in selection.lacking if one.parameter]
    return f"{said} Make {listing(freed)} unknown." if freed else said


def _tie(flaw: Flaw, rival: Rival, record: Record, estimates: Estimates) -> list[str]:
    if not (moved := _moved(rival.shifts, estimates)):
        return []
    names = record.input_names if flaw.on_input else record.output_names
    owner = "the outputs" if flaw.channel == ALL else names[flaw.channel]
    return [
        f"The record cannot tell the {flaw.kind} of {owner} from {rival.words}, which would change {listing(moved, 4)}. "
        "The estimates take the model as it was given, so check that."
    ]


def ties(examined: Examined, record: Record, estimates: Estimates) -> list[str]:
    return [said for flaw, rival in examined.kept.selection.ties for said in _tie(flaw, rival, record, estimates)]


def _slow_error(run: FreeRun, record: Record) -> str:
    channel, dt = int(np.argmax(run.ratios)), float(record.dt)
    lowest = _SLOW / (dt * usual_period(np.diff(record.outputs[:, [channel]], axis=0)))
    if not (np.isfinite(run.ratios[channel]) and misfit.band(run.errors[:, channel], dt)[1] < lowest):
        return ""
    return f"That is far slower than the motion, as a sensor's drift is. Leave it out with band=({lowest:.2g}, {0.5 / dt:.3g})."


def cause(examined: Examined, run: FreeRun, records: Sequence[Record], estimates: Estimates) -> str:
    """Of the misfit, if it matters."""
    kept, likely, names = examined.kept.selection, examined.likely.selection, records[0].output_names
    if examined.rounding and not likely.soundness.is_white:
        steps = ", ".join(f"{step:.2g} in {names[at]}" for at, step in examined.rounding.items())
        return (
            f"That is the converter's rounding, to steps of {steps}. With no noise to dither it, it is a pattern and "
            "not noise, so the intervals may be too narrow."
        )
    is_large = not np.all(run.ratios < _TROUBLING)
    is_gross = likely.misfit >= SLIGHT or (examined.decision.fit == "free_run" and not likely.soundness.is_white)
    for number, record in enumerate(records if likely.misfit or is_large else ()):
        if row := screening.release(record):
            which = f"Record {number + 1}" if len(records) > 1 else "The record"
            return (
                f"{which} opens with the structure held or at rest, and no input sets it moving. Use the rows from "
                f"{row} on, as in record[{row}:], or with rows in a job."
            )
    if is_large and is_gross and (said := _slow_error(run, max(records, key=len))):
        return said
    # A free run's error holds the random forces too, and they can hide a term that the filter sees.
    for own in (kept, likely) if likely.misfit or kept is likely else ():
        if own.lacking and (is_large or _moved(own.lacking[0].shifts, estimates)):
            return _lacks(own, estimates)
    return _ELSE if is_large and is_gross else ""
