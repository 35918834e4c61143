"""A result as a table, in text and in HTML."""

import math
from html import escape

from jaxsysid.estimation.result import Estimate, Result

_HEADINGS = ("parameter", "mean", "sd", "95 % low", "95 % high", "Monte Carlo error")


def _cells(estimate: Estimate) -> list[str]:
    """Values down to the second digit of their standard deviation."""
    size = max(abs(estimate.low), abs(estimate.high))
    known = size > 0 and 0 < estimate.sd < math.inf
    digits = min(max(math.floor(math.log10(size)) - math.floor(math.log10(estimate.sd)) + 2, 3), 12) if known else 6
    mean, low, high = (
        f"{value:#.{digits}g}".replace(".e", "e").rstrip(".") for value in (estimate.mean, estimate.low, estimate.high)
    )
    return [mean, f"{estimate.sd:.2g}", low, high, f"{estimate.monte_carlo_error:.1g}"]


def _rows(result: Result, truth: dict[str, float] | None) -> list[list[str]]:
    rows = [list(_HEADINGS) + ["truth"] * bool(truth)]
    for name, estimate in result.parameters.items():
        rows.append([name, *_cells(estimate), *([f"{truth[name]:.6g}" if name in truth else ""] if truth else [])])
    return rows


def as_text(result: Result, truth: dict[str, float] | None = None) -> str:
    rows = _rows(result, truth)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
    return "\n".join([result.method, *lines, *(f"Warning: {warning}" for warning in result.warnings)])


def as_html(result: Result) -> str:
    headings, *rows = _rows(result, None)
    warnings = "".join(f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>' for warning in result.warnings)
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows)
    return f"{warnings}<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table><p>{escape(result.method)}</p>"
