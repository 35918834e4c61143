"""A result as a table, in text and in HTML."""

import csv
import io
import math
import re
from html import escape

import numpy as np

from jaxsysid.estimation.result import Estimate, Result
from jaxsysid.estimation.track_result import Track

_FREQUENCY = re.compile(r"mode\d+\.frequency")
_HEADINGS: tuple[str, ...] = ("parameter", "mean", "sd", "95 % low", "95 % high", "Monte Carlo error")


def labelled(name: str) -> str:
    """With its unit, if the library knows that."""
    return name + " (Hz)" * bool(_FREQUENCY.fullmatch(name))


def _cells(estimate: Estimate) -> list[str]:
    """Values down to the second digit of their standard deviation."""
    size = max(abs(estimate.low), abs(estimate.high))
    known = 0 < size < math.inf and 0 < estimate.sd < math.inf
    digits = min(max(math.floor(math.log10(size)) - math.floor(math.log10(estimate.sd)) + 2, 3), 12) if known else 6
    mean, low, high = (
        f"{value:#.{digits}g}".replace(".e", "e").rstrip(".") for value in (estimate.mean, estimate.low, estimate.high)
    )
    return [mean, f"{estimate.sd:.2g}", low, high, f"{estimate.monte_carlo_error:.1g}"]


def _rows(result: Result | Track, truth: dict[str, float] | None) -> list[list[str]]:
    estimates = result.parameters | ({} if isinstance(result, Track) else result.derived)
    rows = [list(_HEADINGS)] + [[labelled(name), *_cells(one)] for name, one in estimates.items()]
    if isinstance(result, Track):
        rows = [row[:-1] for row in rows]
        rows[0][:2] = "at the end", "estimate"
    if truth:
        for row, name in zip(rows, [None, *estimates], strict=True):
            row.append("truth" if name is None else f"{truth[name]:.6g}" if name in truth else "")
    return rows


def _findings(result: Result | Track) -> list[str]:
    if isinstance(result, Result):
        evidence = result.evidence
        return result.steps + ([f"Log evidence: {evidence.log:.2f} ± {evidence.error:.2f}"] if evidence else [])
    lines = [f"Alarm at {one.time:.6g} s: {one.name} is probably under {one.limit:g}." for one in result.alarms]
    for change in result.changes:
        sizes = ", ".join(f"{name} {size:+.3g} (sd {sd:.2g})" for name, (size, sd) in change.sizes.items())
        lines.append(f"Change at {change.time:.6g} s ({change.earliest:.6g} to {change.latest:.6g}): {sizes}")
    return lines


def as_text(result: Result | Track, truth: dict[str, float] | None = None) -> str:
    rows = _rows(result, truth)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
    return "\n".join([result.method, *lines, *_findings(result), *(f"Warning: {text}" for text in result.warnings)])


def as_html(result: Result | Track) -> str:
    headings, *rows = _rows(result, None)
    warnings = "".join(f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>' for warning in result.warnings)
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    notes = "".join(f"<p>{escape(line)}</p>" for line in (*_findings(result), result.method))
    return f"{warnings}<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{notes}"


def as_csv(track: Track) -> str:
    """One row for each sample. Each parameter has its estimate and band, with hindsight and online."""
    columns = {"time": track.times}
    for name in track.bands:
        online = [(f"{name} online", track.online[name])] * (track.online is not track.bands)
        for prefix, band in ((name, track.bands[name]), *online):
            columns |= {prefix: band.estimate, f"{prefix} low": band.low, f"{prefix} high": band.high}
    columns |= {f"{name} probability under limit": values for name, values in track.probabilities.items()}
    text = io.StringIO()
    # A leading quote keeps a spreadsheet from taking a name for a formula.
    headings = ["'" * name.startswith(tuple("=+-@")) + name for name in columns]
    csv.writer(text, lineterminator="\n").writerows([headings, *np.column_stack(list(columns.values())).tolist()])
    return text.getvalue()
