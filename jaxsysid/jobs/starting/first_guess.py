"""Rough ranges: for an oscillator from a linear fit to its spectra, and for a chain of masses from its modes."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.modal.modes import modes
from jaxsysid.records.record import Record
from jaxsysid.signals import filling
from jaxsysid.signals.spectra import fourier_lines, periodogram

MOTIONS = ("displacement", "velocity", "acceleration")
_WIDENING = 5


def _stacked(values: np.ndarray) -> np.ndarray:
    return np.concatenate([np.real(values), np.imag(values)])


def _in_phase(terms: np.ndarray, pushes: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The pushes, inverted or shifted by up to half a period, if no positive mass and spring fit them otherwise."""

    def misfit(tried: np.ndarray) -> float:
        return nnls(_stacked(terms), _stacked(tried))[1]

    shifted = (pushes * np.exp(rates * lag) for lag in np.linspace(-np.pi, np.pi, 33))
    for tried in (-pushes, min((sign * one for one in shifted for sign in (1, -1)), key=misfit)):
        if misfit(pushes) > max(0.3 * np.linalg.norm(pushes), 1.5 * misfit(tried)):
            pushes = tried
    return pushes


def _linear_fit(force: np.ndarray, response: np.ndarray, dt: float, order: int) -> tuple[float, float, float]:
    """Mass, stiffness, and the RMS of the displacement."""
    pushes, motions = (fourier_lines(values - values.mean(), tapered=0.2)[2:] for values in (force, response))
    rates = 2j * np.pi * np.fft.rfftfreq(len(force), dt)[2:]
    shared, motions = np.abs(pushes * motions), motions / rates**order

    def fit(share: float) -> tuple[bool, tuple[float, float, float]]:
        """Only of the lines at which both are strong, or noise would rule the integrals. First, if they show a mass."""
        strong = np.argsort(-shared)[: max(5, np.count_nonzero(shared > share * shared.max()))]
        reach, speed = (np.sqrt(2) * np.linalg.norm((motions * rates**n)[strong]) / len(force) for n in (0, 1))
        weights, turns = np.sqrt(shared[strong] / shared.max()), rates[strong] * reach / speed
        terms = (weights * motions[strong])[:, None] * turns[:, None] ** [2, 1, 0]
        left, right = _stacked(terms), _stacked(_in_phase(terms, weights * pushes[strong], turns))
        inverse = np.linalg.pinv(left)
        values = inverse @ right
        shown = values > np.linalg.norm(inverse, axis=1) * np.linalg.norm(right - left @ values)
        # Far from resonance the record may show only one of the two, and the other may come out negative.
        inertia, _, spring = np.where(shown, values, np.maximum(values, 0.05 * np.std(force) / reach))
        return shown[0], (inertia * (reach / speed) ** 2, spring, reach)

    # Under slow steps the mass shows only at lines that are weak beside the first.
    fits = [fit(share) for share in (1e-2, 1e-3, 1e-4)]
    return next((found for shown, found in fits if shown), fits[0][1])


def _peak_fit(response: np.ndarray, dt: float, order: int) -> tuple[float, float, float]:
    """The same for a unit mass with no input, from the strongest frequency."""
    powers = periodogram(response - response.mean())[2:]
    rate = 2 * np.pi * np.fft.rfftfreq(len(response), dt)[2:][np.argmax(powers)]
    return 1.0, rate**2, np.std(response) / rate**order


def oscillator_guess(
    kind: str, force: np.ndarray | None, response: np.ndarray, dt: float, measures: str
) -> dict[str, tuple[float, float]]:
    """Ranges for the model's unknowns."""
    known = np.isfinite(response)
    is_usable = force is None or (np.isfinite(force).all() and np.ptp(force) > 0)
    if known.sum() < 32 or not (is_usable and np.ptp(response[known]) > 0):
        raise ValueError(
            "To guess ranges, the input and the output must vary over 32 samples, and the input have no gap."
        )
    response = filling.by_line(np.where(known, response, np.nan))
    order = MOTIONS.index(measures)
    mass, stiffness, reach = (
        _peak_fit(response, dt, order) if force is None else _linear_fit(force, response, dt, order)
    )
    critical, push = 2 * np.sqrt(mass * stiffness), stiffness * reach if force is None else float(np.abs(force).max())
    ranges = {
        **({} if force is None else {"mass": (mass / _WIDENING, mass * _WIDENING)}),
        "damping": (1e-3 * critical, critical),
        "stiffness": (stiffness / _WIDENING, stiffness * _WIDENING),
    }
    if kind == "duffing":
        return ranges | {"cubic": (-0.02 * stiffness / reach**2, stiffness / reach**2)}
    if kind == "coulomb":
        return ranges | {"stiffness": (0.0, stiffness * _WIDENING), "friction": (0.0, push / 2)}
    return ranges | {"alpha": ranges["stiffness"], "beta": (0.0, 3 / reach), "gamma": (-2 / reach, 2 / reach)}


class Chain(NamedTuple):
    mass: float
    stiffness: tuple[float, float]
    damping: tuple[float, float]
    frequencies: list[float]
    source: str
    """What the frequencies are."""


def _modes(record: Record, at_force: str) -> ModalAnalysis | None:
    scaling: dict[str, Any] = (
        {"driving_point": {record.input_names[-1]: record.output_names[-1]}, "measures": at_force} if at_force else {}
    )
    tries: list[dict[str, Any]] = [{"inputs": True} | scaling, {}]
    for options in tries[not record.input_names :]:
        # A record may be too short or too heavily damped for modes, and still do for a model.
        with contextlib.suppress(ValueError):
            if len((found := modes(record, **options)).frequencies):
                return found
    return None


def chain_guess(inputs: list[np.ndarray], outputs: list[np.ndarray], dt: float, at_force: str) -> Chain:
    """For equal masses, one at each output. If a force acts on the last, `at_force` is what its sensor measures."""
    count, mass, source = len(outputs), 1.0, "modes"
    if found := _modes(Record(np.transpose(inputs) if inputs else None, np.transpose(outputs), dt=dt), at_force):
        strongest = np.sort(np.argsort(-found.shares)[:count])
        hertz = found.frequencies[strongest]
        if found.mass_normalised:
            mass = float(np.median(1 / np.nansum(np.abs(found.shapes[:, strongest]) ** 2, axis=0)))
    else:
        stiffness = oscillator_guess("duffing", None, outputs[-1], dt, MOTIONS[0])["stiffness"][0] * _WIDENING
        hertz, source = np.sqrt([stiffness]) / (2 * np.pi), "strongest motion"
    if at_force and not (found and found.mass_normalised):
        mass = oscillator_guess("duffing", inputs[-1], outputs[-1], dt, at_force)["mass"][0] * _WIDENING
    # Each frequency may be any mode of a uniform chain that leaves room for the others.
    rates, factors = 2 * np.pi * hertz, 2 * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count + 1))
    softest = np.min((rates / factors[count - len(rates) :]) ** 2)
    stiffest = np.max((rates / factors[: len(rates)]) ** 2)
    widening = _WIDENING * (2 if at_force else 1)
    stiffness = mass * softest / widening, mass * stiffest * widening
    damping = 2e-3 * stiffness[0] / rates[-1], 0.4 * stiffness[1] / rates[0]
    return Chain(mass, stiffness, damping, hertz.tolist(), source)
