"""What the sensors cannot see of an unmeasured input, from the model's spectra for small motions about rest."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.results.reconstruction import Signal
from jaxsysid.filters.linear.bank import system_of
from jaxsysid.filters.linear.system import System
from jaxsysid.models.core.base import Model
from jaxsysid.models.queries.contacts import sliding
from jaxsysid.models.wrappers.unmeasured import latent_in
from jaxsysid.records.record import Record
from jaxsysid.schemes.pairing import paired

_FREQUENCIES = 300
# Shares of an input's power at a frequency, and of its strongest response.
_SEEN, _NO_RESPONSE = 0.5, 1e-4
# A signal whose sd is this share of its own size is mostly unknown.
_VAGUE = 0.5


def _resolvents(system: System, hertz: np.ndarray, dt: float, size: int) -> np.ndarray:
    """Of the first `size` states."""
    place = 2j * np.pi * hertz if system.continuous else np.exp(2j * np.pi * hertz * dt)
    return np.linalg.inv(place[:, None, None] * np.eye(size) - np.asarray(system.dynamics)[:size, :size])


def _seen_share(system: System, row: np.ndarray, hertz: np.ndarray, dt: float) -> Float[np.ndarray, " frequencies"]:
    """The coherence of the input `row @ state` with all the sensors together."""
    size = len(row)
    views = np.vstack([row, np.asarray(system.readout)[:, :size]]) @ _resolvents(system, hertz, dt, size)
    spectra = views @ np.asarray(system.excitation) @ views.conj().mT
    sensors = spectra[:, 1:, 1:] + np.asarray(system.noise) * (dt if system.continuous else 1)
    explained = spectra[:, :1, 1:] @ np.linalg.pinv(sensors, hermitian=True) @ spectra[:, 1:, :1]
    return np.real(explained[:, 0, 0]) / np.maximum(np.real(spectra[:, 0, 0]), 1e-300)


def _sees_constant(system: System, row: np.ndarray, own: int, hertz: np.ndarray, dt: float) -> bool:
    """`own` is the number of the structure's states."""
    dynamics, readout = np.asarray(system.dynamics)[:own, : len(row)], np.asarray(system.readout)[:, : len(row)]
    responses = readout[:, :own] @ _resolvents(system, np.append(hertz[0] / 1000, hertz), dt, own) @ (dynamics @ row)
    responses = np.abs(responses + readout @ row)
    return bool(np.any(responses[0] > _NO_RESPONSE * np.median(responses[1:][len(hertz) // 2 :], axis=0)))


def _in_words(name: str, seen: np.ndarray, hertz: np.ndarray, sees_constant: bool) -> list[str]:
    said = [
        f"The sensors cannot see a constant part of {name}, so its mean is taken to be zero. Any displacement or "
        "force in the structure lacks its static part too."
    ] * (not sees_constant)
    if not len(rows := np.flatnonzero(seen > _SEEN)):
        return [*said, f"At no frequency do the sensors tell {name} from the noises and the other inputs."]
    low, high = (f"{hertz[row]:.2g} Hz" for row in rows[[0, -1]])
    ends = [f"under {low}"] * bool(rows[0]) + [f"over {high}"] * bool(seen[-1] <= _SEEN)
    ends = [f"away from {low}"] if low == high else ends
    return said + [f"The record shows little of {name} {' or '.join(ends)}, where the estimate leaves it out."] * bool(
        ends
    )


def unseen(model: Model, record: Record, signals: Mapping[str, Signal]) -> list[str]:
    said = []
    if latent := latent_in(model):
        dt, own = float(np.median(record._steps)), latent.base.state_size
        system = system_of(paired(sliding(model), record)[0])
        hertz = np.geomspace(1 / (dt * len(record)), 0.5 / dt, _FREQUENCIES)
        # A tone is narrower than any grid.
        hertz = np.sort(np.append(hertz, [float(latent._term(name, "frequency")) for name in latent.names]))
        rows = np.array([latent.values(state) for state in np.eye(model.state_size)[:, : latent.state_size]], float).T
        for name, row in zip(latent.names, rows, strict=True):
            said += _in_words(
                name, _seen_share(system, row, hertz, dt), hertz, _sees_constant(system, row, own, hertz, dt)
            )
    for name, signal in signals.items():
        if (sd := np.sqrt(np.mean(signal.sd**2))) > _VAGUE * np.hypot(sd, signal.mean.std()):
            said.append(
                f"{name} is poorly known: its sd is {sd / (signal.mean.std() or sd):.2g} times the estimate's own."
            )
    return said
