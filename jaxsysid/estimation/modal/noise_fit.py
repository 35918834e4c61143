"""The excitation and sensor noise that go with known modes, by expectation-maximisation of Whittle's likelihood."""

import numpy as np

from jaxsysid.models.catalogue.modal import Modal, covariance_root
from jaxsysid.signals.spectra import segment_lines, tukey

_ROUNDS = 150
_MOST_LINES = 2000


def fitted_noises(model: Modal, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A factor of the excitation's covariance, and each sensor's standard deviation. `values` have unit variance."""
    length = min(len(values), 2 * _MOST_LINES)
    # The taper keeps a sharp peak from leaking over the noise floor.
    lines = segment_lines(values, tukey(length, 0.2), length)[:, 1:]
    seen = np.einsum("sfi,sfj->fij", lines, lines.conj()) / len(lines)
    turns, size = np.exp(2j * np.pi * np.fft.rfftfreq(length)[1:]), model.state_size
    responses = np.asarray(model._outputs) @ np.linalg.inv(turns[:, None, None] * np.eye(size) - model._rotation())
    adjoints = responses.conj().transpose(0, 2, 1)
    excitation = np.eye(size) * values.shape[1] / np.mean(np.sum(np.abs(responses) ** 2, axis=(1, 2)))
    variances = np.full(values.shape[1], 0.05)
    for _ in range(_ROUNDS):
        precisions = np.linalg.inv(responses @ excitation @ adjoints + np.diag(variances))
        surprises = precisions @ seen @ precisions - precisions
        excitation = excitation + excitation @ np.real(np.mean(adjoints @ surprises @ responses, axis=0)) @ excitation
        variances = np.maximum(variances + variances**2 * np.real(np.diagonal(surprises.mean(axis=0))), 1e-10)
    return covariance_root((excitation + excitation.T) / 2), np.sqrt(variances)
