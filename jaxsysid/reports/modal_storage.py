"""The parts of a saved modal analysis. The format is in docs/files.md."""

from typing import Any

from jaxsysid.estimation.modal.ambient.signals import Signals
from jaxsysid.estimation.modal.analysis import ModalAnalysis, Spectra
from jaxsysid.estimation.modal.found import Diagram
from jaxsysid.estimation.modal.responses.response import FrequencyResponse
from jaxsysid.signals.tones import Tone

_ARRAYS = (
    "frequencies",
    "damping_ratios",
    "frequency_sd",
    "damping_ratio_sd",
    "shapes",
    "shape_sd",
    "shares",
    "tones",
    "input_shapes",
)
_WORDS = ("mass_normalised", "names", "units", "band", "method", "warnings", "provenance")
_RESPONSE_ARRAYS = ("frequencies", "h1", "h2", "coherence", "sd")
_RESPONSE_WORDS = ("output_names", "input_names", "output_units", "input_units", "method", "warnings")
_REFERENCE_ARRAYS, _REFERENCE_WORDS = (
    ("values", "live", "offsets", "slopes", "scales"),
    ("dt", "factor", "band", "lowest", "tones"),
)


def _picked(subject: Any, names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
    return {prefix + name: getattr(subject, name) for name in names}


def modal_parts(found: ModalAnalysis) -> tuple[dict[str, Any], dict[str, Any]]:
    manifest = {"kind": "modes", "response": None, "reference": None} | _picked(found, _WORDS)
    arrays = _picked(found, _ARRAYS) | _picked(found.diagram, Diagram._fields, "diagram_")
    arrays |= _picked(found._spectra, Spectra._fields, "spectra_")
    if response := found.response:
        manifest["response"] = _picked(response, _RESPONSE_WORDS) | {
            "sampling": response._sampling,
            "overlap": response._overlap,
        }
        arrays |= _picked(response, _RESPONSE_ARRAYS, "response_") | {"response_fitted": found._synthesis}
    if found._signals:
        manifest["reference"] = _picked(found._signals, _REFERENCE_WORDS)
        arrays |= _picked(found._signals, _REFERENCE_ARRAYS, "reference_")
    return manifest, arrays


def _fields(words: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """JSON has no tuples."""
    return {name: tuple(words[name]) if name.endswith(("names", "units", "band")) else words[name] for name in names}


def modal_analysis(manifest: dict[str, Any], archive: Any) -> ModalAnalysis:
    def arrays(names: tuple[str, ...], prefix: str = "") -> dict[str, Any]:
        return {name: archive[prefix + name] for name in names}

    response = signals = None
    if words := manifest["response"]:
        own = arrays(_RESPONSE_ARRAYS, "response_") | _fields(words, _RESPONSE_WORDS)
        response = FrequencyResponse(**own, _sampling=tuple(words["sampling"]), _overlap=words["overlap"])
    if words := manifest["reference"]:
        own = arrays(_REFERENCE_ARRAYS, "reference_") | _fields(words, _REFERENCE_WORDS)
        signals = Signals(**own)._replace(tones=[Tone(*tone) for tone in words["tones"]])
    return ModalAnalysis(
        **arrays(_ARRAYS),
        **_fields(manifest, _WORDS),
        response=response,
        diagram=Diagram(**arrays(Diagram._fields, "diagram_")),
        _spectra=Spectra(**arrays(Spectra._fields, "spectra_")),
        _synthesis=archive["response_fitted"] if response else None,
        _signals=signals,
    )
