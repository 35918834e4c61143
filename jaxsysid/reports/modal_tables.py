"""Modes, frequency responses and paired modes as tables."""

from typing import Any

import numpy as np

from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.modal.responses.response import FrequencyResponse
from jaxsysid.estimation.results.updating import Updating
from jaxsysid.reports.digits import down_to


def _with_sd(value: float, sd: float) -> list[str]:
    return [down_to([value], sd)[0], down_to([sd], sd, least=-7)[0]]


def mode_rows(found: ModalAnalysis) -> list[list[str]]:
    if not len(found.frequencies):
        return []
    rows = [["mode", "frequency (Hz)", "sd", "damping (%)", "sd", "share (%)", "collinearity", "shape sd (%)"]]
    spreads = 100 * np.sqrt(np.nansum(found.shape_sd**2, axis=0) / np.nansum(np.abs(found.shapes) ** 2, axis=0))
    for at, collinearity in enumerate(found.collinearity):
        frequency = _with_sd(found.frequencies[at], found.frequency_sd[at])
        damping = _with_sd(100 * found.damping_ratios[at], 100 * found.damping_ratio_sd[at])
        quality = [f"{100 * found.shares[at]:.2g}".replace("1e+02", "100"), f"{collinearity:.3f}", f"{spreads[at]:.2g}"]
        rows.append([str(at + 1), *frequency, *damping, *quality])
    return rows


def mode_notes(found: ModalAnalysis) -> list[str]:
    tones = f"Tones, which are no modes: {', '.join(f'{tone:.5g}' for tone in found.tones)} Hz."
    return [tones] * bool(len(found.tones)) + ["The shapes have unit modal mass."] * found.mass_normalised


def shape_rows(found: ModalAnalysis) -> list[list[str]]:
    """Each entry's magnitude, with the sign of its real part."""
    names = (
        [*found.names, *(f"{name} (input)" for name in found.response.input_names)] if found.response else found.names
    )
    table = np.vstack([found.shapes, found.input_shapes])[: None if len(found.input_shapes) > 1 else len(found.names)]
    cells = [["" if np.isnan(one) else f"{np.copysign(abs(one), one.real):.3g}" for one in row] for row in table]
    return [
        ["point", *(f"{one:.4g} Hz" for one in found.frequencies)],
        *([name, *row] for name, row in zip(names, cells, strict=False)),
    ]


def pair_rows(result: Updating) -> list[list[str]]:
    rows = [["measured mode", "model's", "Hz", "model's", "off (%)", "damping (%)", "model's", "MAC"]]
    for pair in result.pairs:
        numbers = [
            *pair.frequencies,
            100 * (pair.frequencies[1] / pair.frequencies[0] - 1),
            *np.multiply(100, pair.damping_ratios),
            pair.mac,
        ]
        cells = [
            "" if np.isnan(one) else format(one, form)
            for one, form in zip(numbers, (".5g", ".5g", "+.2f", ".3g", ".3g", ".4f"), strict=True)
        ]
        rows.append([*(str(number + 1) for number in pair.numbers), *cells])
    return rows


def mode_columns(found: ModalAnalysis) -> dict[str, Any]:
    columns = {
        "frequency": found.frequencies,
        "frequency_sd": found.frequency_sd,
        "damping_ratio": found.damping_ratios,
    }
    columns |= {"damping_ratio_sd": found.damping_ratio_sd, "share": found.shares, "collinearity": found.collinearity}
    for name, shape, sd in zip(found.names, found.shapes, found.shape_sd, strict=True):
        columns |= {f"{name}.real": shape.real, f"{name}.imag": shape.imag, f"{name}.sd": sd}
    for name, shape in zip(found.response.input_names if found.response else (), found.input_shapes, strict=True):
        columns |= {f"{name}.input.real": shape.real, f"{name}.input.imag": shape.imag}
    return columns


def response_columns(response: FrequencyResponse) -> dict[str, Any]:
    columns = {}
    for row, column in np.argwhere(np.isfinite(response.h1).any(axis=0)):
        h1, h2, sd, coherence = (
            one[:, row, column] for one in (response.h1, response.h2, response.sd, response.coherence)
        )
        own = {
            "real": np.real(h1),
            "imag": np.imag(h1),
            "h2.real": np.real(h2),
            "h2.imag": np.imag(h2),
            "sd": sd,
            "coherence": coherence,
        }
        columns |= {
            f"{response.output_names[row]}/{response.input_names[column]}.{key}": one for key, one in own.items()
        }
    return columns
