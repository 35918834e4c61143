"""A result as a table, in text and in HTML."""

import dataclasses
import re

from jaxsysid._messages import aligned
from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.estimation.results.reconstruction import Reconstruction
from jaxsysid.estimation.results.result import Result
from jaxsysid.estimation.results.track import Track
from jaxsysid.estimation.results.updating import Updating
from jaxsysid.reports import html
from jaxsysid.reports.digits import down_to, is_fixed, rounded
from jaxsysid.reports.findings import free_run_lines, repair_lines, sentence, signal_lines
from jaxsysid.reports.modal_tables import mode_notes, mode_rows, pair_rows

Rows = list[list[str]]

_MODE = re.compile(r"mode(\d+)\.(frequency|damping_ratio)")
_HEADINGS: tuple[str, ...] = ("parameter", "mean", "sd", "95 % low", "95 % high", "Monte Carlo error")


def labelled(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _estimate_rows(
    result: Result | Track, estimates: dict[str, Estimate], truth: dict[str, float] | None = None
) -> Rows:
    rows = [list(_HEADINGS)] + [
        [labelled(name, result.units.get(name)), *rounded(one)] for name, one in estimates.items()
    ]
    if isinstance(result, Track):
        rows = [row[:-1] for row in rows]
        rows[0][:2] = "at the end", "estimate"
    if truth:
        for row, name in zip(rows, [None, *estimates], strict=True):
            row.append("truth" if name is None else f"{truth[name]:.6g}" if name in truth else "")
    return rows


def _estimates(result: Result | Track) -> dict[str, Estimate]:
    derived = {} if isinstance(result, Track) else result.derived
    return result.parameters | {name: one for name, one in derived.items() if not is_fixed(one)}


def parameter_rows(result: Result | Track) -> Rows:
    """Without the modes, which `mode_estimates` has."""
    modes = () if isinstance(result, Track) else [name for name in result.derived if _MODE.fullmatch(name)]
    return _estimate_rows(result, {name: one for name, one in _estimates(result).items() if name not in modes})


def mode_estimates(result: Result) -> Rows:
    def cells(estimate: Estimate | None, factor: float) -> list[str]:
        if estimate is None or is_fixed(estimate):
            return [f"{factor * estimate.mean:.4g}", "fixed"] if estimate else ["", ""]
        mean, sd, low, high, _ = rounded(Estimate(*(factor * one for one in dataclasses.astuple(estimate))))
        return [f"{mean} ± {sd}", f"{low} to {high}"]

    rows = [["mode", "frequency (Hz)", "95 % interval", "damping (%)", "95 % interval"]]
    for number in dict.fromkeys(found[1] for name in result.derived if (found := _MODE.fullmatch(name))):
        frequency, damping = (result.derived.get(f"mode{number}.{name}") for name in ("frequency", "damping_ratio"))
        rows.append([number, *cells(frequency, 1), *cells(damping, 100)])
    return rows if any(set(row[2::2]) - {"fixed", ""} for row in rows[1:]) else []


def search_lines(result: Result) -> list[str]:
    evidence = result.evidence
    return result.steps + ([f"Log evidence: {evidence.log:.2f} ± {max(evidence.error, 0.01):.2f}"] if evidence else [])


def events(track: Track) -> list[str]:
    lines = [f"Alarm at {one.time:.6g} s: {one.name} is probably under {one.limit:g}." for one in track.alarms]
    for change in track.changes:
        pairs = {name: down_to(pair, pair[1]) for name, pair in change.sizes.items()}
        sizes = ", ".join(f"{name} {'+' * (size[0] != '-')}{size} (sd {sd})" for name, (size, sd) in pairs.items())
        lines.append(f"Change at {change.time:.6g} s ({change.earliest:.6g} to {change.latest:.6g}): {sizes}")
    return lines


def _findings(result: Result | Track | ModalAnalysis) -> list[str]:
    if not isinstance(result, Result):
        return events(result) if isinstance(result, Track) else mode_notes(result)
    signals = signal_lines(result) if isinstance(result, Reconstruction) else []
    return signals + free_run_lines(result.free_run) + repair_lines(result) + search_lines(result)


def _tables(result: Result | Track | ModalAnalysis, truth: dict[str, float] | None = None) -> list[Rows]:
    first = (
        mode_rows(result) if isinstance(result, ModalAnalysis) else _estimate_rows(result, _estimates(result), truth)
    )
    return [first, pair_rows(result)] if isinstance(result, Updating) else [first]


def as_text(result: Result | Track | ModalAnalysis, truth: dict[str, float] | None = None) -> str:
    lines = [line for rows in _tables(result, truth) for line in aligned(rows)]
    return "\n".join([result.method, *lines, *_findings(result), *(f"Warning: {text}" for text in result.warnings)])


def as_html(result: Result | Track | ModalAnalysis) -> str:
    notes = html.paragraphs([result.method, *_findings(result)])
    if isinstance(result, Result) and len(repair_lines(result)) < len(result.repairs):
        notes += html.folded("Every repair", html.listed(sentence(result, repair) for repair in result.repairs))
    return html.warnings(result.warnings) + "<br>".join(map(html.table, _tables(result))) + notes
