"""From a weighted posterior sample and a run at its mean to the parts of a `Result`."""

from importlib.metadata import version
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid.estimation.result import Estimate, Fit
from jaxsysid.estimation.unknowns import Range
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.named import BY_NAME
from jaxsysid.filters.run import Run
from jaxsysid.models.base import ContinuousModel, Model
from jaxsysid.records.record import Record

_DRAWS = 2000


def estimate(values: np.ndarray, weights: np.ndarray, error: float, span: Range) -> Estimate:
    mean = weights @ values
    spread = np.sqrt(weights @ (values - mean) ** 2)
    sd = np.hypot(spread, error)
    ends = np.quantile(values, [0.025, 0.975], weights=weights, method="inverted_cdf")
    low, high = np.clip(mean + (ends - mean) * (sd / spread if spread else 1), span.low, span.high)
    return Estimate(float(mean), float(sd), float(low), float(high), float(error))


def equal_draws(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling, shuffled."""
    pointers = (np.arange(_DRAWS) + rng.uniform()) / _DRAWS
    return rng.permutation(np.minimum(np.searchsorted(np.cumsum(weights), pointers), len(weights) - 1))


def correlation(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = np.sqrt(weights)[:, None] * (values - weights @ values)
    lengths = np.linalg.norm(deviations, axis=0)
    units = deviations / np.where(lengths > 0, lengths, 1)
    return units.T @ units


def fit_of(record: Record, run: Run) -> Fit:
    measured = np.asarray(record.outputs, float)
    sd = np.sqrt(np.diagonal(np.asarray(run.innovation_covariance, float), axis1=1, axis2=2))
    predicted = measured - np.asarray(run.innovation, float)
    sd = np.where(np.isnan(measured), np.nan, sd)
    return Fit(np.asarray(record.times, float), measured, predicted, sd, record.output_names, record.output_units)


def describe(filter: Filter, model: Model) -> str:
    """Such as "optimal filters (256 particles, RungeKutta, 2 sub-steps)"."""

    def kinds(whole: Filter) -> tuple[type, type]:
        return type(whole.predict), type(whole.update)

    name = next((name for name, build in BY_NAME.items() if kinds(build()) == kinds(filter)), "composed")
    scheme, details = filter.predict.scheme, []
    if particles := getattr(filter.predict, "particles", None):
        details.append(f"{particles} particles")
    if isinstance(model, ContinuousModel):
        details.append(type(scheme).__name__)
        if count := getattr(scheme, "substeps", None):
            details.append(f"{count} sub-step{'s' * (count > 1)}")
    return f"{name} filters" + (f" ({', '.join(details)})" if details else "")


def provenance(key: PRNGKeyArray) -> dict[str, Any]:
    return {
        "versions": {package: version(package) for package in ("jaxsysid", "jax", "equinox", "numpy", "scipy")},
        "precision": jnp.result_type(float).name,
        "key": np.asarray(jax.random.key_data(key)).tolist(),
    }
