"""Maximum likelihood with every advantage: the true noise levels, the true start, and a search from the truth."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from scipy.stats import qmc

from jaxsysid.filters.named import extended
from jaxsysid.filters.running.bank import run_bank
from jaxsysid.models import ContinuousModel
from jaxsysid.models.core.linearity import is_linear
from jaxsysid.schemes import RungeKutta, substeps
from jaxsysid.studies.exact_likelihood import exact_log_likelihood
from jaxsysid.studies.study import Case

_MOST_BANKS = 20
# A bank's radius, in standard deviations. The first bank takes a share of the truth for those.
_RADIUS, _FIRST_SD = 2.5, 0.003
# Over the default sub-steps, so that an estimator's error of discretisation is not the reference's too.
_FINER = 3


def _log_likelihood(case: Case) -> Callable[[dict[str, np.ndarray]], np.ndarray]:
    model, record = case._system, case.record
    assert isinstance(model, ContinuousModel)
    if is_linear(model, case.truth):
        return partial(exact_log_likelihood, model, record=record)
    usual = substeps.accurate_count(RungeKutta(), substeps.step_angles(RungeKutta(), model, record), len(record))
    filter = extended(scheme=RungeKutta(_FINER * usual))
    return lambda candidates: np.asarray(run_bank(filter, model, candidates, record, keep=()).log_likelihood)


def maximum_likelihood(case: Case) -> dict[str, float]:
    """The peak that is nearest the truth: of the exact likelihood if the model is linear, or the extended filter's.

    A bank of candidates is moved to the peak of a quadratic through it, and shaped by that quadratic, until it stays
    put. Unlike a gradient, that is not misled where a kink in the model roughens the likelihood.
    """
    names, size = list(case.truth), len(case.truth)
    centre = np.array(list(case.truth.values()))
    axes, pairs = np.diag(_FIRST_SD * centre), size**2 + 7
    half = _RADIUS * (2 * qmc.Halton(size, rng=0).random(pairs) - 1) / np.sqrt(size)
    # In opposite pairs, so that the likelihood's skew cannot pass for curvature.
    offsets = np.vstack([half, -half])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(-1, size**2)
    terms = np.column_stack([np.ones(len(offsets)), offsets, squares])
    with jax.enable_x64(True):
        log_likelihood = _log_likelihood(case)
        for _ in range(_MOST_BANKS):
            heights = log_likelihood(dict(zip(names, (centre + offsets @ axes.T).T, strict=True)))
            fitted = np.linalg.lstsq(terms, heights)[0]
            curvatures, directions = np.linalg.eigh(-2 * fitted[size + 1 :].reshape(size, size))
            rescale = directions / np.sqrt(np.maximum(np.abs(curvatures), 0.02))
            step = rescale.T @ fitted[1 : size + 1]
            axes = axes @ rescale
            if np.abs(curvatures).max() > 4:
                # A quadratic through too wide a bank can point anywhere.
                continue
            centre = centre + axes @ step / max(1, np.linalg.norm(step) / (2 * _RADIUS))
            if np.linalg.norm(step) < 0.3 and curvatures.min() > 0.5 and curvatures.max() < 2:
                return dict(zip(names, centre.tolist(), strict=True))
    raise ValueError("The search for maximum likelihood did not converge.")
