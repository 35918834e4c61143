"""One self-contained HTML page. Every kind answers the same questions in the same order, and ends with the search."""

import os
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from jaxsysid._files import write_whole
from jaxsysid._messages import counted
from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.results.by_record import record_count
from jaxsysid.estimation.results.reconstruction import Reconstruction
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.results.track import Track
from jaxsysid.estimation.results.updating import Updating
from jaxsysid.models.wrappers.per_record import plain_name
from jaxsysid.reports import findings, html, tables
from jaxsysid.reports.drawing import (
    across,
    by_record,
    free_run,
    modes,
    posterior,
    reconstruction,
    responses,
    signals,
    tracks,
    transfer,
)
from jaxsysid.reports.html import figure, paragraphs, part
from jaxsysid.reports.in_frequency import Transfer
from jaxsysid.reports.modal_tables import mode_notes, mode_rows, pair_rows, shape_rows
from jaxsysid.reports.summaries import Summary

_REPRODUCES, _VALUES = "Does the model reproduce the record?", "What are the parameters and modes?"
_REPAIRED, _NEXT, _SEARCH = "What was repaired?", "What should I do next?", "How did the search go?"
_MOST_CHANNELS, _MOST_UNKNOWNS = 4, 5
_VALIDATE = "Try the model on a record that it was not fitted to, with jaxsysid validate or the result's predict."
_LARGE_ERROR = 0.4
_BY_CHANCE = "No check found a fault all the same. Random forces or chaos take a right model's free run away too."
_ONE_STEP = "A filter follows its sensors, so this looks good even for a poor model. The residuals should be white."


def _origin(provenance: dict[str, Any]) -> str:
    job = html.folded("The job", f"<pre>{escape(provenance['job'])}</pre>") if "job" in provenance else ""
    seed = [f"{name} {provenance[name]}" for name in ("seed", "key") if provenance.get(name) is not None][:1]
    versions = [f"{name} {number}" for name, number in provenance["versions"].items()]
    files = [f"{one['file']}: SHA-256 {one['sha256']}" for one in provenance.get("files", [])]
    lines = [", ".join([*versions, provenance["precision"], *seed]), *files]
    return f"{job}<footer>{'<br>'.join(map(escape, lines))}</footer>"


def _in_brief(warnings: Sequence[str]) -> str:
    """A warning's first sentence is its finding. The rest is advice, which has its own place."""
    return html.warnings(re.split(r"(?<=\.) (?=[A-Z])", warning)[0] for warning in warnings)


def _next(warnings: Sequence[str], always: str) -> str:
    return part(_NEXT, html.listed([*warnings, always]))


def _one_step(result: Result | Track) -> str:
    rows = findings.worst_channels(result, _MOST_CHANNELS)
    return figure("One sample ahead", _ONE_STEP, signals.draw_fit, result.fit._of_channels(rows))


def _has_free_run(result: Result) -> bool:
    """One that lacks an unmeasured input says little."""
    hidden = result.signals if isinstance(result, Reconstruction) else ()
    lacks = any(f"{name}.level" in map(plain_name, result.ranges) for name in hidden)
    return result.fit.simulated is not None and not lacks


def _reproduction(result: Result) -> str:
    if not _has_free_run(result):
        return paragraphs(["There is no free run to tell, so the filter's predictions stand in."]) + _one_step(result)
    rows, count = findings.worst_channels(result, _MOST_CHANNELS), len(result.fit.names)
    fit, some = (
        result.fit._of_channels(rows),
        f" These are the {len(rows)} worst of {count} channels." * (len(rows) < count),
    )
    note = "The model runs on the input alone. Where the error's spectrum reaches the record's, it explains nothing."
    shown = [paragraphs(findings.verdict(result.free_run))]
    if findings.overall(result.free_run) > _LARGE_ERROR and not result.warnings:
        shown.append(paragraphs([_BY_CHANCE]))
    shown.append(figure("Free run", note + some, free_run.draw_free_run, fit, result.free_run))
    errors = [
        ["channel", "RMS error over sd"],
        *([name, findings.ratio_text(one)] for name, one in result.free_run.items()),
    ]
    shown.append(html.folded("The error of every channel", html.table(errors) * bool(some)))
    if measured := Transfer.of(fit):
        note = (
            "The record and the free run go through the same H1 estimate. An error that is correlated with the input, "
            "beyond the band, is the model's and not noise."
        )
        shown.append(figure("Frequency response, and the error against the input", note, transfer.draw, measured))
    return "".join(shown)


def _values(result: Result) -> str:
    shown = [html.table(tables.parameter_rows(result)), html.table(tables.mode_estimates(result))]
    if shapes := result._mode_shapes():
        shown.append(figure("Mode shapes", "Of the identified model, undamped.", modes.draw_model_shapes, shapes))
    if record_count(result):
        shown.append(figure("Record by record", "", by_record.draw_records, result))
    return "".join(shown)


def _search(result: Result, *before: str) -> str:
    fitted = posterior.fitted(result)
    first, some = fitted[:_MOST_UNKNOWNS], f"The first {_MOST_UNKNOWNS} unknowns." * (len(fitted) > _MOST_UNKNOWNS)
    pairs = figure("Posterior", some, posterior.draw_pairs, result, first) if first else ""
    rounds = figure("Rounds", some, posterior.draw_rounds, result, first[:4]) if first and result.rounds else ""
    return part(_SEARCH, html.listed([result.method, *tables.search_lines(result)]), *before, pairs, rounds)


def _identification(result: Result) -> list[str]:
    hidden = ""
    if isinstance(result, Reconstruction):
        drawn = figure("Unmeasured inputs and virtual sensors", "", reconstruction.draw_signals, result)
        hidden = part("What was not measured?", paragraphs(findings.signal_lines(result)), drawn)
    lines, every = findings.repair_lines(result), [findings.sentence(result, one) for one in result.repairs]
    repairs = paragraphs(lines or ["Nothing."]) + html.folded(
        "Every repair", html.listed(every) * (len(lines) < len(every))
    )
    return [
        part(_REPRODUCES, _in_brief(result.warnings), _reproduction(result)),
        hidden,
        part(_VALUES, _values(result)),
        part(_REPAIRED, repairs),
        _next(result.warnings, _VALIDATE),
        _search(result, _one_step(result) if _has_free_run(result) and not result.fit._is_free_run() else ""),
    ]


def _updating(result: Updating) -> list[str]:
    paired = html.table(pair_rows(result)), figure("Paired modes", "", modes.draw_pairs, result)
    return [
        part("Does the model reproduce the modes?", _in_brief(result.warnings), *paired),
        part(_VALUES, html.table(tables.parameter_rows(result)), html.table(tables.mode_estimates(result))),
        _next(result.warnings, "The model saw modes alone. Try it on a record, with the result's predict."),
        _search(result),
    ]


def _track(track: Track) -> list[str]:
    events = paragraphs(tables.events(track) or ["There is no sudden change, and no alarm."])
    bands = figure("Through time", "", tracks.draw_bands, track)
    settings = [f"{name}: {value:.3g}" for name, value in track.settings.items()]
    return [
        part("Does the model follow the record?", _in_brief(track.warnings), _one_step(track)),
        part("What are the parameters?", events, bands, html.table(tables.parameter_rows(track))),
        _next(
            track.warnings, "A parameter can move to make up for a wrong model. Compare with a stretch that is steady."
        ),
        part(_SEARCH, html.listed([track.method, *settings])),
    ]


def _modes(found: ModalAnalysis) -> list[str]:
    fits, shapes, count = [], [], len(found.frequencies)
    if found.response:
        drawn = found.response, found._synthesis, "fitted modes", found.band
        fits.append(figure("Frequency responses", "", responses.draw_response, *drawn))
    if not found.response or found.response._sampling[0]:
        fits.append(figure("Spectra", "Each peak should have a mode's line.", modes.draw_spectra, found))
    if count and len(found._widest_shapes) > 1:
        shapes += [
            figure("Shapes", "", modes.draw_shapes, found),
            html.folded("As numbers", html.table(shape_rows(found))),
        ]
        shapes += [figure("How alike the sensors see the modes", "", modes.draw_mac, found)] if count > 1 else []
    table = html.table(mode_rows(found)) or paragraphs(["None was found."])
    return [
        part("Do the modes explain the record?", _in_brief(found.warnings), *fits),
        part("What are the modes?", table, paragraphs(mode_notes(found)), *shapes),
        _next(found.warnings, "For stiffnesses and masses, fit a model to these modes with jaxsysid update."),
        part(
            _SEARCH, html.listed([found.method]), figure("Stabilisation diagram", "", modes.draw_stabilisation, found)
        ),
    ]


def page(result: Result | Track | ModalAnalysis, title: str) -> str:
    kinds: Any = (ModalAnalysis, _modes), (Track, _track), (Updating, _updating), (Result, _identification)
    parts = next(build for kind, build in kinds if isinstance(result, kind))(result)
    return html.framed(title, "".join([*parts, _origin(result.provenance)]))


def write_report(
    result: Result | Track | ModalAnalysis, path: str | os.PathLike[str], title: str | None, overwrite: bool
) -> None:
    write_whole(Path(path), page(result, title or Path(path).stem).encode(errors="replace"), overwrite=overwrite)


def summary_page(summary: Summary, title: str) -> str:
    failed = [f"{record} has no result. {error}" for record, error in summary.failures.items()]
    names, cautions = summary.varying, summary.cautions()
    some = f"The first {across.MOST_SHOWN} of {len(names)}." * (len(names) > across.MOST_SHOWN)
    plot = figure("Across the records", some, across.draw_across, summary) if summary.estimates else ""
    repairs = [f"{record}: {words}." for record, words in summary.repairs_in_words.items() if words]
    doubted = sum(map(bool, summary.warnings.values()))
    warned = html.warnings([*failed, *[f"There are warnings on {counted(doubted, 'record')}."] * bool(doubted)])
    parts = [
        part("Does the model reproduce the records?", warned, paragraphs(summary.free_run_lines())),
        part(_VALUES, plot, html.table(summary.rows())),
        part(_REPAIRED, html.listed(repairs) or paragraphs(["Nothing."])),
        _next(cautions, "Look at the worst record's own report, which jaxsysid batch writes with --reports."),
    ]
    return html.framed(title, "".join(parts))
